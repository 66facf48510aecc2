// The list of layers, with their opacity and the swipe.
"use strict";

const entries = [];

const isPicture = (key) => ["imagery", "infrared", "before", "processed"].includes(key);
const hasLayer = (name) => state.session.layers.some(({ key }) => key === name);
/** The layers of results that are on. Imagery and vectors stay when a tool hides the results. */
const shownResults = () => entries.filter(({ key, is_vector, tiles }) => !isPicture(key) && !is_vector && map.hasLayer(tiles));
const visibleLayers = () => entries.filter(({ tiles }) => map.hasLayer(tiles)).map(({ key }) => key);

/** True shows the earlier date alone, false the later one, and null leaves it to the swipe. */
let showEarlier = () => {};

function legendItem([colour, name]) {
  const [item, key] = [element("span"), element("i", "", "key")];
  key.style.background = colour;
  item.append(key, element("bdi", name));
  return item;
}

function addEntry(layer, isOn) {
  const isImagery = layer.key === "imagery";
  const pane = isImagery ? "tilePane" : isPicture(layer.key) ? layer.key : "results";
  const tiles = layer.is_vector ? new Vectors(layer.key, layer.colour) : new Tiles(layer.key, { pane, zIndex: entries.length });
  const box = Object.assign(element("input"), { type: "checkbox" });
  const key = element("i", "", `key ${isPicture(layer.key) ? `imagery ${layer.key}` : layer.span ? "ramp" : ""}`);
  const classes = layer.classes ?? [];
  const halves = classes.map(([colour], at) => `${colour} ${(100 * at) / classes.length}% ${(100 * (at + 1)) / classes.length}%`).join();
  key.style.background = layer.colour ?? (halves ? `linear-gradient(90deg, ${halves})` : "");
  const span = layer.span_text || (classes.length > 2 ? "" : classes.map(([, name]) => name).join(" | "));
  const legend = element("div", "", "legend quiet");
  if (classes.length > 2) legend.append(...classes.map(legendItem));
  const label = element("label");
  label.append(box, key, element("bdi", layer.title), element("span", span, "quiet"));
  const opacity = Object.assign(element("input"), { type: "range", value: 100, title: `Opacity of ${layer.title}` });
  opacity.oninput = () => tiles.setOpacity(opacity.value / 100);
  const row = element("div", "", "row");
  row.append(label, opacity);
  $("#layer-list").append(row, legend);

  function setVisible(on) {
    box.checked = on;
    opacity.hidden = !on;
    legend.hidden = !on || classes.length < 3;
    map[on ? "addLayer" : "removeLayer"](tiles);
    if (isImagery) map.getPane("overview").hidden = !on;
  }
  box.onchange = () => setVisible(box.checked);
  setVisible(isOn);
  entries.push({ ...layer, tiles, row, setVisible });
  return entries.at(-1);
}

function buildLayers() {
  const { layers, overview } = state.session;
  if (overview) {
    const picture = L.imageOverlay(overview, wholeBounds(), { pane: "overview" }).addTo(map);
    // Close up it would be a blur of enormous size.
    map.on("zoomend", () => map[map.getZoom() < -1 ? "addLayer" : "removeLayer"](picture));
  }
  const first = layers.find(({ key, is_vector }) => !isPicture(key) && !is_vector);
  layers.forEach((layer, index) => {
    if (layer.step && layer.step !== layers[index - 1]?.step) $("#layer-list").append(element("h3", layer.step));
    // A score would hide the imagery, where the detections are marked anyway.
    const isFirst = layer === first && !hasLayer("processed") && !(layer.span && state.session.tools[0] === "spectra");
    addEntry(layer, (isPicture(layer.key) && layer.key !== "infrared") || layer.is_vector || isFirst);
  });

  $("#opacity").oninput = () => (map.getPane("results").style.opacity = $("#opacity").value / 100);
  $("#opacity").oninput();
  buildSwipe();
}

/** The swipe line separates the two dates of a change, or else the imagery from the results. */
function buildSwipe() {
  const handle = $("#swipe");
  const hasDates = hasLayer("before");
  let share = 0.5;
  let fixed = null;
  let isHeld = false;

  function clip() {
    const size = map.getSize();
    const at = isHeld ? 1 : (fixed ?? share);
    const corner = map.containerPointToLayerPoint([size.x * at, 0]);
    handle.hidden = !$("#swiping").checked || fixed !== null || isHeld;
    handle.style.left = `${100 * share}%`;
    const box = (left, right) => `rect(${[corner.y, right, corner.y + size.y, left].map((edge) => `${edge}px`)})`;
    const isWhole = handle.hidden && fixed === null && !isHeld;
    if (hasDates) map.getPane("before").style.clip = box(corner.x - size.x, isWhole ? corner.x - size.x : corner.x);
    // Where the earlier date has no imagery, the later must not show through in its place.
    const cut = hasDates ? ["tilePane", "overview", "infrared"] : ["results", "processed"];
    for (const pane of cut) map.getPane(pane).style.clip = isWhole ? "" : box(corner.x, corner.x + size.x);
    $("#earlier-date").hidden = !hasDates || isWhole || at === 0;
    $("#later-date").hidden = hasDates && at === 1;
  }
  showEarlier = (alone) => {
    fixed = alone === null ? null : Number(alone);
    clip();
  };
  for (const kind of hasDates ? ["keydown", "keyup"] : []) {
    addEventListener(kind, (event) => {
      if (keyOf(event) !== "b" || isTyping(event) || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      isHeld = kind === "keydown";
      clip();
    });
  }
  addEventListener("blur", () => {
    isHeld = false;
    clip();
  });
  $("#swiping").checked = hasDates || hasLayer("processed");
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => {
    if (!handle.hasPointerCapture(event.pointerId)) return;
    share = Math.min(Math.max(map.mouseEventToContainerPoint(event).x / map.getSize().x, 0), 1);
    clip();
  };
  $("#swiping").onchange = clip;
  map.on("move resize viewreset", clip);
  clip();
}
