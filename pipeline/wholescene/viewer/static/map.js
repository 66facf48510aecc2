// The map, whose coordinates are the map frame's pixels: its scale bar, the values under the pointer, and drawing.
"use strict";

const CLOSEST_ZOOM = 5;
const SCALE_PIXELS = 130;
const CLICK_PIXELS = 4;
const DOUBLE_CLICK_MS = 300;

const map = L.map("map", {
  crs: L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, 1, 0) }),
  attributionControl: false,
  boxZoom: false,
  doubleClickZoom: false,
  fadeAnimation: false,
  minZoom: -40,
  maxZoom: CLOSEST_ZOOM,
});
map.createPane("overview").style.zIndex = 150;
map.createPane("infrared").style.zIndex = 210;
map.createPane("vectors").style.zIndex = 300;
map.createPane("before").style.zIndex = 220;
map.createPane("processed").style.zIndex = 205;
map.createPane("results").style.zIndex = 250;
const marks = L.layerGroup().addTo(map);

const boundsOf = ([left, top, right, bottom]) => L.latLngBounds([top, left], [bottom, right]);
const pointOf = (place) => [place.lng, place.lat];
const wholeBounds = () => state.session.scenes.reduce((all, { box }) => all.extend(boundsOf(box)), L.latLngBounds([]));

/** A notebook's frame is small, so there the scene fills it, at any zoom. */
function showAll(bounds = wholeBounds()) {
  map.options.zoomSnap = isFramed ? 0 : 1;
  map.fitBounds(bounds, { animate: false });
  map.options.zoomSnap = 1;
}

function fold(isFolded) {
  $("aside").hidden = isFolded;
  $("#fold").ariaExpanded = !isFolded;
  map.invalidateSize({ animate: false });
}

function mark(shape, style) {
  const options = { interactive: false, weight: 2, fillOpacity: 0, radius: 3, ...style };
  const pointToLayer = (_, place) => L.circleMarker(place, options);
  return L.geoJSON(shape, { interactive: false, style: options, pointToLayer }).addTo(marks);
}

function drawScale() {
  const metres = state.session.metres;
  const most = (SCALE_PIXELS / 2 ** map.getZoom()) * (metres ?? 1);
  const power = 10 ** Math.floor(Math.log10(most));
  const length = Number((power * [5, 2, 1].find((factor) => factor * power <= most)).toPrecision(1));
  $("#scale").style.width = `${(SCALE_PIXELS * length) / most}px`;
  $("#scale").textContent = !metres ? counted(length, "pixel") : length < 1000 ? `${length} m` : `${length / 1000} km`;
}

let pointer = null;
let isReading = false;
async function readPointer() {
  if (isReading) return;
  isReading = true;
  for (let asked = null; pointer && asked !== pointer; ) {
    asked = pointer;
    const request = { points: [pointOf(asked)], layers: visibleLayers() };
    const { fields } = await ask("ask/readings", request).catch(() => ({ fields: [] }));
    listFields($("#readings"), fields);
    $("#readings").hidden = !fields.length || !pointer;
  }
  isReading = false;
}

/** The active tool draws with the left button. The other buttons pan, and so does the left while Space is held. */
function enableDrawing() {
  const surface = map.getContainer();
  let isSpaceHeld = false;
  let stroke = null;
  let panned = null;
  let lastClick = null;

  const canDraw = () => Boolean(tools[state.tool].drawn) && !isSpaceHeld;
  const updateDragging = () => {
    surface.classList.toggle("drawing", canDraw());
    map.dragging[canDraw() ? "disable" : "enable"]();
  };
  for (const kind of ["keydown", "keyup"]) {
    addEventListener(kind, (event) => {
      if (event.code !== "Space" || isTyping(event) || !(isSpaceHeld || (canDraw() && surface.matches(":hover")))) return;
      event.preventDefault();
      isSpaceHeld = kind === "keydown";
      updateDragging();
    });
  }
  map.on("toolchange", updateDragging);
  $("aside").addEventListener("pointerdown", () => (lastClick = null));

  surface.addEventListener("contextmenu", (event) => event.preventDefault());
  surface.addEventListener("pointerdown", (event) => {
    if (event.target.closest(".leaflet-control") || !canDraw()) return;
    surface.setPointerCapture(event.pointerId);
    if (event.button) panned = map.mouseEventToContainerPoint(event);
    else stroke = L.polyline([map.mouseEventToLatLng(event)], { interactive: false, ...tools[state.tool].strokeStyle() }).addTo(map);
  });
  surface.addEventListener("pointermove", (event) => {
    const here = map.mouseEventToContainerPoint(event);
    if (panned) map.panBy(panned.subtract(here), { animate: false });
    panned &&= here;
    stroke?.addLatLng(map.mouseEventToLatLng(event));
    const size = canDraw() ? tools[state.tool].brush?.() : 0;
    $("#cursor").hidden = !size;
    Object.assign($("#cursor").style, { left: `${here.x}px`, top: `${here.y}px`, width: `${size}px`, height: `${size}px` });
    pointer = map.mouseEventToLatLng(event);
    readPointer();
  });
  surface.addEventListener("pointerleave", () => {
    pointer = null;
    $("#cursor").hidden = $("#readings").hidden = true;
  });
  surface.addEventListener("pointercancel", () => {
    stroke?.remove();
    stroke = panned = null;
  });
  surface.addEventListener("pointerup", ({ timeStamp }) => {
    const line = stroke;
    stroke = panned = null;
    if (!line) return;
    const places = line.getLatLngs();
    const isClick = places.every((place) => map.project(place).distanceTo(map.project(places[0])) < CLICK_PIXELS);
    const isRepeated = isClick && timeStamp - lastClick?.timeStamp < DOUBLE_CLICK_MS && map.project(lastClick.place).distanceTo(map.project(places[0])) < CLICK_PIXELS;
    lastClick = isClick ? { timeStamp, place: places[0] } : null;
    if (isRepeated) return line.remove();
    line.addLatLng(places.at(-1));
    chooseSceneAt(places[0]);
    tools[state.tool].drawn(places.slice(0, isClick ? 1 : undefined).map(pointOf)).then(() => line.remove());
  });
}
