// What the tools that paint samples share: the brush, the preview of their map, and the command that applies it.
"use strict";

/** `name` is the tool's, and that of its panel. `view` gives the preview's `key` and `title`, and `colourOf` a label. */
function paintingTool(name, view) {
  const own = (selector) => $(`#${name} ${selector}`);
  let preview = null;
  let hiddenEntries = [];
  let latest;
  let isPrepared = false;
  // Every pixel in view is classified, which from far out would be all of a city.
  const MOST_PIXELS = 6e6;

  function pixelsInView() {
    const shown = map.getBounds();
    const length = (from, to, least, most) => Math.max(Math.min(to, most) - Math.max(from, least), 0);
    const area = ({ box: [left, top, right, bottom] }) =>
      length(left, right, shown.getWest(), shown.getEast()) * length(top, bottom, shown.getSouth(), shown.getNorth());
    return state.session.scenes.filter((_, index) => shareEdits(index, state.scene)).reduce((sum, each) => sum + area(each), 0);
  }

  /** Show the new map in place of the run's, or the run's again. */
  function setPreview(on) {
    if (!preview || on === !preview.row.hidden) return;
    if (on) hiddenEntries = shownResults();
    hiddenEntries.forEach((entry) => entry.setVisible(!on));
    preview.row.hidden = !on;
    preview.setVisible(on);
  }

  function followView() {
    own(".too-far").hidden = pixelsInView() <= MOST_PIXELS;
    setPreview(isPrepared && own(".too-far").hidden);
  }

  const label = () => own("[type=radio]:checked")?.value ?? "";
  const brush = () => 2 * own(".brush").value;

  /** `colours` are those of the preview, or null while there is none. */
  function show(answer, colours) {
    marks.clearLayers();
    for (const { shape, label } of answer.samples) {
      mark(shape, { color: "#fff", weight: 1.5, fillColor: view.colourOf(label), fillOpacity: 0.5, radius: 4 });
    }
    own(".sample-count").textContent = counted(answer.samples.length, "sample");
    own(".undo").disabled = !answer.can_undo;
    own(".applying").hidden = !answer.command;
    own(".applying h2").textContent = answer.is_job ? "For the job" : "For the whole scene";
    own(".apply").hidden = !answer.can_apply && answer.is_saved;
    own(".copy").hidden = own("code").hidden = !answer.is_saved;
    own(".scope").textContent = answer.scope ?? "";
    own("code").textContent = answer.command;
    own(".path").textContent = answer.folder;
    if (colours && !preview) {
      preview = addEntry({ key: view.key, title: view.title, colour: `linear-gradient(90deg, ${colours})` }, false);
      preview.row.hidden = true;
    }
    if (colours && map.hasLayer(preview.tiles)) preview.tiles.refresh(latest);
    isPrepared = Boolean(colours);
    followView();
  }

  own(".undo").onclick = () => act(name, "undo");
  own(".apply").onclick = once(() => act(name, "apply"));
  own(".copy").onclick = () => navigator.clipboard.writeText(own("code").textContent).then(() => showMessage("Copied."));

  return {
    show,
    brush,
    label,
    keys: { undo: `#${name} .undo` },
    enter() {
      map.on("moveend", followView);
      act(name, "open");
    },
    leave() {
      map.off("moveend", followView);
      isPrepared = false;
      setPreview(false);
    },
    strokeStyle: () => ({ color: view.colourOf(label()), weight: brush(), opacity: 0.7 }),
    drawn(points) {
      const request = { points, label: label(), radius: brush() / 2 / 2 ** map.getZoom() };
      latest = L.latLng(points[0][1], points[0][0]);
      return act(name, "paint", () => request);
    },
  };
}
