// The list of layers, with their opacity and the swipe.
"use strict";

const entries = [];

const visibleLayers = () => entries.filter(({ tiles }) => map.hasLayer(tiles)).map(({ key }) => key);

function addEntry(layer, isOn) {
  const isImagery = layer.key === "imagery";
  const tiles = new Tiles(layer.key, { pane: isImagery ? "tilePane" : "results", zIndex: entries.length });
  const box = Object.assign(element("input"), { type: "checkbox" });
  const key = element("i", "", `key ${isImagery ? "imagery" : layer.span ? "ramp" : ""}`);
  key.style.background = layer.colour ?? "";
  const span = layer.span?.map((value) => Number(value.toPrecision(3))).join(" to ");
  const row = element("label");
  row.append(box, key, element("bdi", layer.title), element("span", span, "quiet"));
  $("#layer-list").append(row);

  function turn(on) {
    box.checked = on;
    map[on ? "addLayer" : "removeLayer"](tiles);
    if (isImagery) map.getPane("overview").hidden = !on;
  }
  box.onchange = () => turn(box.checked);
  turn(isOn);
  entries.push({ ...layer, tiles, row, turn });
  return entries.at(-1);
}

function buildLayers() {
  const { layers, overview } = state.shown;
  if (overview) {
    const picture = L.imageOverlay(overview, wholeBounds(), { pane: "overview" }).addTo(map);
    // Close up it would be a blur of enormous size.
    map.on("zoomend", () => map[map.getZoom() < -1 ? "addLayer" : "removeLayer"](picture));
  }
  const first = layers.find(({ key }) => key !== "imagery");
  layers.forEach((layer, index) => {
    if (layer.step && layer.step !== layers[index - 1]?.step) $("#layer-list").append(element("h3", layer.step));
    // A score would hide the imagery, where the detections are marked anyway.
    const isFirst = layer === first && !(layer.span && state.shown.tools[0] === "spectra");
    addEntry(layer, layer.key === "imagery" || isFirst);
  });

  $("#opacity").oninput = () => (map.getPane("results").style.opacity = $("#opacity").value / 100);
  $("#opacity").oninput();
  buildSwipe();
}

function buildSwipe() {
  const handle = $("#swipe");
  let share = 0.5;

  function clip() {
    const size = map.getSize();
    const corner = map.containerPointToLayerPoint([size.x * share, 0]);
    handle.hidden = !$("#swiping").checked;
    handle.style.left = `${100 * share}%`;
    const box = [corner.y, corner.x + size.x, corner.y + size.y, corner.x].map((edge) => `${edge}px`);
    map.getPane("results").style.clip = handle.hidden ? "" : `rect(${box})`;
  }
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => {
    if (!handle.hasPointerCapture(event.pointerId)) return;
    share = Math.min(Math.max(map.mouseEventToContainerPoint(event).x / map.getSize().x, 0), 1);
    clip();
  };
  $("#swiping").onchange = clip;
  map.on("move resize viewreset", clip);
}
