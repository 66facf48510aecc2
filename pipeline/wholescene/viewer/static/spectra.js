// Stepping through detections, and a pixel's spectrum beside the target's.
"use strict";

tools.spectra = (() => {
  const [WIDTH, HEIGHT] = [360, 180];
  const MARKED = 40;
  const RING = 13;
  const CLOSE_ZOOM = 4;
  let detections = [];
  let matches = null;
  let place = -1;
  let point = null;
  let square = null;

  const target = () => Math.max($("#target").selectedIndex, 0);
  const own = () => detections.filter((each) => each.target === target());

  function measure(at) {
    point = at;
    act("spectra", "spectrum", () => ({ points: at ? [at] : [], number: target() }));
  }

  function drawList() {
    marks.clearLayers();
    for (const { shape } of own().slice(0, Math.max(MARKED, place + 1))) mark(shape, { color: "#fff", radius: RING, weight: 1.5 });
    const count = own().length;
    $("#place").textContent = place < 0 ? counted(count, "detection") : `${place + 1} of ${count}`;
    $("#previous").disabled = place < 1;
    $("#next").disabled = place >= count - 1;
    listFields($("#detection"), own()[place]?.fields ?? []);
  }

  function showEndmember() {
    listFields($("#detection"), matches[target()].map((text, rank) => [`Match ${rank + 1}`, text]));
    const maps = entries.filter(({ layer }) => layer === "abundance");
    if (maps.length) shownResults().forEach((entry) => entry.setVisible(false));
    maps[target()]?.setVisible(true);
    measure(point);
  }

  function step(by) {
    place += by;
    drawList();
    const [x, y] = own()[place].shape.coordinates;
    map.setView([y, x], Math.max(map.getZoom(), CLOSE_ZOOM), { animate: false });
    measure([x, y]);
  }

  /** A click in a detection's ring chooses it. */
  function clicked(at) {
    const distance = ({ shape: { coordinates: [x, y] } }) => Math.hypot(x - at[0], y - at[1]) * 2 ** map.getZoom();
    const ringed = own().slice(0, Math.max(MARKED, place + 1));
    const nearest = ringed.toSorted((a, b) => distance(a) - distance(b))[0];
    if (!nearest || distance(nearest) > RING) return measure(at);
    place = ringed.indexOf(nearest);
    drawList();
    measure(nearest.shape.coordinates);
  }

  function drawChart({ lines, x_ticks, y_ticks, x_title }) {
    const part = (tag, attributes, text = "") => {
      const made = Object.assign(document.createElementNS($("#chart").namespaceURI, tag), { textContent: text });
      Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
      return made;
    };
    $("#chart").replaceChildren(
      ...y_ticks.map(([y]) => part("line", { x1: 0, x2: WIDTH, y1: y, y2: y })),
      ...y_ticks.map(([y, text]) => part("text", { x: -5, y: y + 5, "text-anchor": "end" }, text)),
      ...x_ticks.map(([x, text]) => part("text", { x, y: HEIGHT + 16, "text-anchor": "middle" }, text)),
      part("text", { x: WIDTH / 2, y: HEIGHT + 33, "text-anchor": "middle" }, x_title),
      ...Object.entries(lines).map(([name, points]) => part("polyline", { points, class: name })),
    );
  }

  function show(answer, action) {
    if (answer.bands) $("#band-list").value = answer.bands.join(", ");
    if (action === "bands") return entries.find(({ key }) => key === "imagery").tiles.refresh();
    if (action === "open") {
      ({ detections, matches } = answer);
      $("#steps").hidden = Boolean(matches);
      $("[data-tool=spectra]").textContent = matches ? "Materials" : "Targets";
      $("#stepping").hidden = !answer.targets.length;
      const chosen = $("#target").value;
      $("#target").replaceChildren(...answer.targets.map((name) => new Option(name, name, false, name === chosen)));
      return matches ? showEndmember() : drawList();
    }
    drawChart(answer.chart);
    if (!answer.shape) return $("#legend").replaceChildren("Click a pixel to compare its spectrum.");
    $("#legend").replaceChildren(element("b", "— this pixel", "pixel"));
    if (answer.angle !== null) $("#legend").append(" ", element("b", matches ? "— the endmember" : "— the target", "target"), `, ${answer.angle.toFixed(1)}° apart`);
    if (square) marks.removeLayer(square);
    square = mark(answer.shape, { color: "#35f0ff" });
  }

  $("#previous").onclick = () => step(-1);
  $("#next").onclick = () => step(1);
  $("#bands").onsubmit = (event) => {
    event.preventDefault();
    act("spectra", "bands", () => ({ bands: ($("#band-list").value.match(/[\d.]+/g) ?? []).map(Number) }));
  };
  $("#target").onchange = () => {
    if (matches) return showEndmember();
    place = -1;
    drawList();
    if (point) measure(point);
  };

  return {
    show,
    keys: { n: "#next", p: "#previous" },
    clicked,
    enter() {
      [place, point] = [-1, null];
      $("#chart").replaceChildren();
      $("#legend").replaceChildren("Click a pixel to see its spectrum.");
      act("spectra", "open");
    },
  };
})();
