// Painting samples, and the preview of the retrained map.
"use strict";

tools.correct = (() => {
  let preview = null;
  let hiddenEntries = [];
  let latest;
  let isPrepared = false;
  // Every pixel in view is classified, which from far out would be all of a city.
  const MOST_PIXELS = 6e6;

  function pixelsInView() {
    const view = map.getBounds();
    const length = (from, to, least, most) => Math.max(Math.min(to, most) - Math.max(from, least), 0);
    const area = ({ box: [left, top, right, bottom] }) =>
      length(left, right, view.getWest(), view.getEast()) * length(top, bottom, view.getSouth(), view.getNorth());
    return state.session.scenes.filter((_, index) => shareEdits(index, state.scene)).reduce((sum, each) => sum + area(each), 0);
  }

  /** Show the corrected map in place of the run's, or the run's again. */
  function setPreview(on) {
    if (!preview || on === !preview.row.hidden) return;
    if (on) hiddenEntries = shownResults();
    hiddenEntries.forEach((entry) => entry.setVisible(!on));
    preview.row.hidden = !on;
    preview.setVisible(on);
  }

  function followView() {
    $("#too-far").hidden = pixelsInView() <= MOST_PIXELS;
    setPreview(isPrepared && $("#too-far").hidden);
  }

  const label = () => $("[name=label]:checked").value;
  const colourOf = (name) => state.session.colours[name] ?? "#f2f2f2";
  const brush = () => 2 * $("#brush").value;

  function show(answer) {
    marks.clearLayers();
    for (const { shape, label } of answer.samples) {
      mark(shape, { color: "#fff", weight: 1.5, fillColor: colourOf(label), fillOpacity: 0.5 });
    }
    $("#sample-count").textContent = counted(answer.samples.length, "sample");
    $("#undo-correct").disabled = !answer.can_undo;
    $("#applying").hidden = !answer.command;
    $("#applying h2").textContent = answer.is_job ? "The step for the job file" : "To map the whole scene";
    $("#command").textContent = answer.command;
    $("#correct-folder").textContent = answer.folder;
    const colours = Object.values(state.session.colours);
    if (!preview) {
      preview = addEntry({ key: "preview", title: "Corrected", colour: `linear-gradient(90deg, ${colours})` }, false);
      preview.row.hidden = true;
    }
    if (map.hasLayer(preview.tiles)) preview.tiles.refresh(latest);
    isPrepared = true;
    followView();
  }

  $("#undo-correct").onclick = () => act("correct", "undo");
  $("#copy").onclick = () => navigator.clipboard.writeText($("#command").textContent).then(() => showMessage("Copied."));

  return {
    show,
    brush,
    keys: { undo: "#undo-correct" },
    enter() {
      for (const choice of $$("[name=label]")) choice.nextElementSibling.style.background = colourOf(choice.value);
      map.on("moveend", followView);
      act("correct", "open");
    },
    leave() {
      map.off("moveend", followView);
      isPrepared = false;
      setPreview(false);
    },
    strokeStyle: () => ({ color: colourOf(label()), weight: brush(), opacity: 0.7 }),
    drawn(points) {
      const request = { points, label: label(), radius: brush() / 2 / 2 ** map.getZoom() };
      latest = L.latLng(points[0][1], points[0][0]);
      return act("correct", "paint", () => request);
    },
  };
})();
