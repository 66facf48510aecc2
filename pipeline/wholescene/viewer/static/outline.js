// Outlines from clicks and strokes, and the review of a run's.
"use strict";

tools.outline = (() => {
  const COLOURS = { drawn: "#ffd400", accepted: "#52e07c", trimmed: "#c6a0ff", chosen: "#35f0ff", background: "#ff5c5c" };
  const HELP = {
    draw: "Click an object, or draw a stroke along it. Click an outline to choose it.",
    extend: "Click or stroke a part that the chosen outline has missed.",
    bar: "Click or stroke what an outline should leave out. Click a red mark to delete it.",
    redraw: "Click the object or draw along it, and its outline is replaced.",
  };
  let chosen = null;
  let isRedrawing = false;
  let isInTurn = false;

  const drawMode = () => $("[name=pen]:checked").value;
  const send = (action, request = {}) =>
    act("outline", action, () => ({ number: chosen?.number ?? null, version: chosen?.version, from_start: !isInTurn, square: $("#square").checked, ...request }));

  /** While the edits are drawn, the run's layer comes without the outlines that they replace. */
  function refreshRun(isEdited) {
    for (const { key, tiles } of entries.filter(({ layer }) => layer === "outlines")) {
      tiles.key = isEdited ? `${key}_rest` : key;
      tiles.refresh();
    }
  }

  function setRedrawing(on) {
    isRedrawing = on;
    if (on) $("[name=pen][value=draw]").checked = true;
    $("#redraw").ariaPressed = on;
    $("#pen-help").textContent = `${HELP[on ? "redraw" : drawMode()]} Pan with the right button, or hold Space.`;
  }

  function show(answer, action) {
    isInTurn = Boolean(answer.go) || (isInTurn && answer.chosen?.number === chosen?.number);
    chosen = answer.chosen;
    marks.clearLayers();
    for (const { shape, review } of answer.outlines) mark(shape, { color: COLOURS[review] ?? COLOURS.drawn, fillOpacity: 0.1 });
    for (const shape of answer.seeds) mark(shape, { color: "#fff", fillOpacity: 1, weight: 1.5, radius: 2 });
    for (const shape of answer.background) mark(shape, { color: COLOURS.background, fillOpacity: 1, weight: 3 });
    $("#chosen").hidden = !chosen;
    if (chosen) {
      const bounds = mark(chosen.shape, { color: COLOURS.chosen, weight: 3 }).getBounds();
      if (answer.go) map.fitBounds(bounds.pad(0.8), { animate: false, maxZoom: 2 });
      $("#chosen h2").textContent = `Outline ${chosen.number}`;
      $("#accept").hidden = !answer.reviewable;
      $("#square").checked = chosen.square;
      listFields($("#chosen dl"), chosen.fields);
    }
    $("#reviewing").hidden = !answer.reviewable;
    $("#waiting").textContent = `${answer.waiting.toLocaleString("en")} to review`;
    $("#review").disabled = !answer.waiting;
    $("#undo-outline").disabled = !answer.can_undo;
    $("#outline-count").textContent = `${counted(answer.decided, "outline")} ${answer.reviewable ? "decided" : "drawn"}`;
    $("#outline-folder").textContent = answer.folder;
    setRedrawing(false);
    if (action !== "review") refreshRun(true);
  }

  $$("[name=pen]").forEach((choice) => (choice.onchange = () => setRedrawing(false)));
  $("#square").onchange = () => chosen && send("square", { square: $("#square").checked });
  $("#redraw").onclick = () => setRedrawing(!isRedrawing);
  for (const action of ["accept", "remove", "save"]) $(`#${action}`).onclick = once(() => send(action));
  $("#review").onclick = () => send("review");
  $("#undo-outline").onclick = () => send("undo");

  return {
    show,
    keys: { a: "#accept", r: "#redraw", Delete: "#remove", n: "#review", undo: "#undo-outline" },
    enter() {
      chosen = null;
      setRedrawing(false);
      send("open");
    },
    leave: () => refreshRun(false),
    strokeStyle: () => ({ color: drawMode() === "bar" ? COLOURS.background : "#fff", weight: 4 }),
    drawn: (points) => send(drawMode(), { points, radius: 4 / 2 ** map.getZoom(), ...(drawMode() === "draw" && !isRedrawing && { number: null, version: null }) }),
  };
})();
