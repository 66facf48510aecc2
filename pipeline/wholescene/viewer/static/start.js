// Builds the page, and switches between tools and scenes.
"use strict";

function selectTool(name) {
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
  if (state.session.overlapping) entries.forEach(({ tiles }) => tiles.refresh());
}

function chooseScene(index) {
  const isSameMap = shareEdits(index, state.scene) && state.tool !== "spectra";
  setScene(index);
  if (!isSameMap) selectTool(state.tool);
  showNotes();
}

function chooseSceneAt(place) {
  const holds = ({ box }) => boundsOf(box).contains(place);
  const index = state.session.scenes.findLastIndex(holds);
  if (index >= 0 && !holds(state.session.scenes[state.scene])) chooseScene(index);
}

async function showNotes() {
  const { notes } = await ask("ask/notes").catch((error) => ({ notes: [error.message] }));
  $("#notes").hidden = !notes.length;
  $("#notes").open ||= !state.session.layers.some(({ key }) => key === "imagery");
  $("#notes summary").textContent = counted(notes.length, "note");
  $("#notes ul").replaceChildren(...notes.map((note) => element("li", note)));
}

function onKey(event) {
  const isCommand = event.ctrlKey || event.metaKey;
  if (event.target.matches("select, [type=text]") || event.altKey || event.repeat || (isCommand && event.key !== "z")) return;
  const selector = tools[state.tool].keys?.[isCommand ? "undo" : event.key];
  if (selector && $(selector).offsetParent) $(selector).click();
}

async function start() {
  const session = (state.session = await ask("ask/described"));
  const name = session.title.replace(/[\\/]+$/, "").split(/[\\/]/).at(-1);
  document.title = `${name} · wholescene`;
  Object.assign($("#title"), { textContent: name, title: session.title });
  $("#facts").textContent = session.facts.join(" · ");

  map.setMinZoom(-session.top_level);
  fold(isFramed && session.tools[0] === "look");
  $("#fold").onclick = () => fold(!$("aside").hidden);
  showAll();
  // A notebook may lay its frame out only after the page has loaded.
  const refit = () => showAll();
  if (isFramed && session.tools[0] === "look") map.on("resize", refit);
  for (const kind of ["pointerdown", "wheel", "keydown"]) $("#map").addEventListener(kind, () => map.off("resize", refit));
  map.on("zoomend", drawScale);
  drawScale();
  $("#whole").onclick = () => showAll();
  buildLayers();

  $("#scenes").hidden = session.scenes.length < 2;
  for (const scene of session.scenes) $("#scenes").append(element("option", scene.name));
  $("#scenes").onchange = () => {
    const bounds = boundsOf(session.scenes[$("#scenes").selectedIndex].box);
    if (!(session.overlapping && bounds.contains(map.getCenter()))) showAll(bounds);
    chooseScene($("#scenes").selectedIndex);
  };
  map.on("click", ({ latlng }) => {
    chooseSceneAt(latlng);
    tools[state.tool].clicked?.(pointOf(latlng));
  });

  for (const tab of $$("[role=tab]")) {
    tab.hidden &&= !session.tools.includes(tab.dataset.tool);
    tab.onclick = () => selectTool(tab.dataset.tool);
  }
  enableDrawing();
  addEventListener("keydown", onKey);
  selectTool(session.tools[0]);
  await showNotes();
}

busy(1);
start()
  .catch((error) => showMessage(error.message, true))
  .finally(() => busy(-1));
