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
  clearError();
  // What is drawn or judged belongs to the later date.
  showEarlier(tools[name].drawn || name === "check" ? false : null);
  map.fire("toolchange");
  tools[name].enter?.();
}

function setScene(index) {
  const top = topScene();
  state.scene = index;
  listScenes();
  if (topScene() !== top) entries.forEach(({ tiles }) => tiles.refresh());
  showNotes();
}

function listScenes() {
  const date = dateOf(state.scene);
  if ($("#scenes").dataset.date !== date) {
    const own = state.session.scenes.flatMap((scene, index) => (scene.date === date ? [Object.assign(element("option", scene.name), { scene: index })] : []));
    $("#scenes").replaceChildren(...own);
    Object.assign($("#scenes"), { hidden: own.length < 2 }).dataset.date = $("#dates").value = date;
  }
  $("#scenes").selectedIndex = [...$("#scenes").options].findIndex(({ scene }) => scene === state.scene);
}

function chooseDate(date) {
  const { scenes } = state.session;
  const there = scenes.findLastIndex((scene) => scene.date === date && boundsOf(scene.box).contains(map.getCenter()));
  const index = there >= 0 ? there : scenes.findIndex((scene) => scene.date === date);
  if (!scenes.some((scene) => scene.date === date && boundsOf(scene.box).intersects(map.getBounds()))) showAll(boundsOf(scenes[index].box));
  chooseScene(index);
}

function chooseScene(index) {
  const isSameMap = shareEdits(index, state.scene) && state.tool !== "spectra";
  setScene(index);
  if (!isSameMap) selectTool(state.tool);
}

function chooseSceneAt(place) {
  const holds = ({ box, date }) => date === dateOf(state.scene) && boundsOf(box).contains(place);
  const index = state.session.scenes.findLastIndex(holds);
  if (index >= 0 && !holds(state.session.scenes[state.scene])) chooseScene(index);
}

async function showNotes() {
  busy(1);
  const { notes, date, compared, has_earlier } = await ask("ask/notes").catch((error) => ({ notes: [error.message] }));
  busy(-1);
  $("#earlier-date").textContent = compared?.[0] ?? "";
  $("#later-date").textContent = dateOf(state.scene) || compared?.[1] || date || "";
  $("#swipe-help").hidden = !has_earlier;
  const dates = compared ? `${compared[0]} to ${$("#later-date").textContent}` : $("#later-date").textContent;
  document.title = [$("#title").textContent, dates, "wholescene"].filter(Boolean).join(" · ");
  $("#notes").hidden = !notes.length;
  $("#notes").open ||= !hasLayer("imagery") || Boolean(compared && !has_earlier);
  $("#notes summary").textContent = counted(notes.length, "note");
  $("#notes ul").replaceChildren(...notes.map((note) => element("li", note)));
}

function onKey(event) {
  const [key, isCommand] = [keyOf(event), event.ctrlKey || event.metaKey];
  const isListKey = event.target.matches("select, [type=range]") && key.startsWith("Arrow");
  if (isTyping(event) || isListKey || event.altKey || event.repeat || (isCommand && (key !== "z" || event.shiftKey))) return;
  const selector = tools[state.tool].keys?.[isCommand ? "undo" : key];
  if (!selector) return;
  event.preventDefault(); // a list would jump to that letter
  if ($(selector).offsetParent) $(selector).click();
}

async function start() {
  const session = (state.session = await ask("ask/described"));
  const name = session.title.replace(/[\\/]+$/, "").split(/[\\/]/).at(-1);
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

  const dates = [...new Set(session.scenes.map(({ date }) => date))].sort();
  $("#dates").replaceChildren(...dates.map((date) => new Option(date || "No date", date)));
  Object.assign($("#dates"), { hidden: dates.length < 2, onchange: () => chooseDate($("#dates").value) });
  listScenes();
  $("#scenes").onchange = () => {
    const { scene } = $("#scenes").selectedOptions[0];
    const bounds = boundsOf(session.scenes[scene].box);
    if (!(session.overlapping && bounds.contains(map.getCenter()))) showAll(bounds);
    chooseScene(scene);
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
