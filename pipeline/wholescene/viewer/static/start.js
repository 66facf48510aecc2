// Builds the page, and switches between tools and scenes.
"use strict";

function takeTool(name) {
  tools[state.tool]?.leave?.();
  state.tool = name;
  marks.clearLayers();
  for (const tab of $$("[role=tab]")) {
    tab.ariaSelected = tab.dataset.tool === name;
    $(`#${tab.dataset.tool}`).hidden = tab.dataset.tool !== name;
  }
  map.fire("toolchange");
  tools[name].enter?.();
}

function setScene(index) {
  state.scene = $("#scenes").selectedIndex = index;
  if (state.shown.overlapping) entries.forEach(({ tiles }) => tiles.refresh());
}

function chooseScene(index) {
  const isSameMap = shareEdits(index, state.scene) && state.tool !== "spectra";
  setScene(index);
  if (!isSameMap) takeTool(state.tool);
  showNotes();
}

function chooseSceneAt(place) {
  const holds = ({ box }) => boundsOf(box).contains(place);
  const index = state.shown.scenes.findLastIndex(holds);
  if (index >= 0 && !holds(state.shown.scenes[state.scene])) chooseScene(index);
}

async function showNotes() {
  const { notes } = await ask("ask/notes").catch((error) => ({ notes: [error.message] }));
  $("#notes").hidden = !notes.length;
  $("#notes").open ||= !state.shown.layers.some(({ key }) => key === "imagery");
  $("#notes summary").textContent = counted(notes.length, "note");
  $("#notes ul").replaceChildren(...notes.map((note) => element("li", note)));
}

function onKey(event) {
  const isCommand = event.ctrlKey || event.metaKey;
  if (event.target.matches("select") || event.altKey || event.repeat || (isCommand && event.key !== "z")) return;
  const selector = tools[state.tool].keys?.[isCommand ? "undo" : event.key];
  if (selector && $(selector).offsetParent) $(selector).click();
}

async function start() {
  const shown = (state.shown = await ask("ask/described"));
  const name = shown.title.replace(/[\\/]+$/, "").split(/[\\/]/).at(-1);
  document.title = `${name} · wholescene`;
  Object.assign($("#title"), { textContent: name, title: shown.title });
  $("#facts").textContent = shown.facts.join(" · ");

  map.setMinZoom(-shown.top_level);
  fold(isFramed && shown.tools[0] === "look");
  $("#fold").onclick = () => fold(!$("aside").hidden);
  showAll();
  // A notebook may lay its frame out only after the page has loaded.
  const refit = () => showAll();
  if (isFramed && shown.tools[0] === "look") map.on("resize", refit);
  for (const kind of ["pointerdown", "wheel", "keydown"]) $("#map").addEventListener(kind, () => map.off("resize", refit));
  map.on("zoomend", drawScale);
  drawScale();
  $("#whole").onclick = () => showAll();
  buildLayers();

  $("#scenes").hidden = shown.scenes.length < 2;
  for (const scene of shown.scenes) $("#scenes").append(element("option", scene.name));
  $("#scenes").onchange = () => {
    const bounds = boundsOf(shown.scenes[$("#scenes").selectedIndex].box);
    if (!(shown.overlapping && bounds.contains(map.getCenter()))) showAll(bounds);
    chooseScene($("#scenes").selectedIndex);
  };
  map.on("click", ({ latlng }) => {
    chooseSceneAt(latlng);
    tools[state.tool].clicked?.(pointOf(latlng));
  });

  for (const tab of $$("[role=tab]")) {
    tab.hidden &&= !shown.tools.includes(tab.dataset.tool);
    tab.onclick = () => takeTool(tab.dataset.tool);
  }
  takePen();
  addEventListener("keydown", onKey);
  takeTool(shown.tools[0]);
  await showNotes();
}

busy(1);
start()
  .catch((error) => tell(error.message, true))
  .finally(() => busy(-1));
