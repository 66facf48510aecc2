// Painting samples, and the map that follows them.
"use strict";

tools.correct = (() => {
  let preview = null;
  let putAside = [];
  let latest;

  const label = () => $("[name=label]:checked").value;
  const colourOf = (name) => state.shown.colours[name] ?? "#f2f2f2";
  const brush = () => 2 * $("#brush").value;

  function show(answer) {
    marks.clearLayers();
    for (const { shape, label } of answer.samples) {
      mark(shape, { color: "#fff", weight: 1.5, fillColor: colourOf(label), fillOpacity: 0.5 });
    }
    $("#sample-count").textContent = counted(answer.samples.length, "sample");
    $("#undo-correct").disabled = !answer.can_undo;
    $("#applying").hidden = !answer.command;
    $("#command").textContent = answer.command;
    $("#correct-folder").textContent = answer.folder;
    const colours = Object.values(state.shown.colours);
    preview ??= addEntry({ key: "preview", title: "Corrected", colour: `linear-gradient(90deg, ${colours})` }, false);
    if (map.hasLayer(preview.tiles)) preview.tiles.refresh(latest);
    preview.row.hidden = false;
    preview.turn(true);
  }

  $("#undo-correct").onclick = () => act("correct", "undo");
  $("#copy").onclick = () => navigator.clipboard.writeText($("#command").textContent).then(() => tell("Copied."));

  return {
    show,
    brush,
    keys: { undo: "#undo-correct" },
    enter() {
      for (const choice of $$("[name=label]")) choice.nextElementSibling.style.background = colourOf(choice.value);
      putAside = entries.filter(({ key, tiles }) => !isPicture(key) && map.hasLayer(tiles));
      putAside.forEach((entry) => entry.turn(false));
      // Every pixel in view is classified, which from far out would be all of a city.
      if (map.getZoom() < -1) map.setZoom(-1, { animate: false });
      act("correct", "open");
    },
    leave() {
      putAside.forEach((entry) => entry.turn(true));
      preview?.turn(false);
      if (preview) preview.row.hidden = true;
    },
    ink: () => ({ color: colourOf(label()), weight: brush(), opacity: 0.7 }),
    drawn(points) {
      const request = { points, label: label(), radius: brush() / 2 / 2 ** map.getZoom() };
      latest = L.latLng(points[0][1], points[0][0]);
      return act("correct", "paint", () => request);
    },
  };
})();
