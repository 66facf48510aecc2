// The patches of a change, from the largest, under a swipe between the dates.
"use strict";

tools.changes = (() => {
  let index = -1;
  let isStepping = false;
  let hasOwnClasses = false;

  function show({ count, shape, fields, classes, ...found }) {
    if (classes && !hasOwnClasses) {
      hasOwnClasses = true;
      $("#change-class").replaceChildren(...classes.map((name) => new Option(`To ${name}`, name)));
      if (classes.length) return chooseClass();
    }
    marks.clearLayers();
    $("#patch-previous").disabled = $("#patch-next").disabled = !count;
    $("#patch").textContent = isStepping && count ? `${found.index + 1} of ${count}` : counted(count, "change");
    listFields($("#patch-fields"), isStepping && count ? fields : []);
    if (!isStepping || !count) return;
    index = found.index;
    if (state.scene !== found.scene) setScene(found.scene);
    // The layer's colour would hide what has changed.
    for (const { key, is_vector, setVisible } of entries) if (!isPicture(key) && !is_vector) setVisible(false);
    const bounds = mark(shape, { color: "#ffd400", weight: 3 }).getBounds();
    map.fitBounds(bounds.pad(0.8), { animate: false, maxZoom: 3 });
  }

  function go(step) {
    act("changes", "go", () => {
      isStepping = Boolean(step);
      if (!step) index = -1;
      return { number: step < 0 ? Math.max(index, 0) - 1 : index + step, label: $("#change-class").value };
    });
  }

  function chooseClass() {
    for (const { key, is_vector, layer, setVisible } of entries) if (!isPicture(key) && !is_vector) setVisible([`${$("#change-class").value}_change`, "changed"].includes(layer));
    go(0);
  }
  $("#change-class").onchange = chooseClass;
  $("#patch-previous").onclick = () => go(-1);
  $("#patch-next").onclick = () => go(1);

  return { show, keys: { n: "#patch-next", p: "#patch-previous" }, enter: chooseClass };
})();
