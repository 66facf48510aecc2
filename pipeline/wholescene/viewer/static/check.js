// Sampled points, answered one after another without the map.
"use strict";

tools.check = (() => {
  const VIEW_METRES = 45;
  let index = 0;
  let hiddenEntries = [];
  let isFirst = true;

  function show(found) {
    const { layer, count, answered, answer, place, scene, file, classes, obstacle } = found;
    const isChange = layer.endsWith("_change");
    const name = layer.replace("_change", "").replaceAll("_", " ");
    index = found.index;
    $("#question").textContent = isChange ? `How did ${name} change in the middle of the ring?` : `Does the middle of the ring show ${name}?`;
    $("#answer-1").textContent = isChange ? "Gain (1)" : "Yes (1)";
    $("#answer-0").textContent = isChange ? "None (0)" : "No (0)";
    $("#answer-2").hidden = !isChange;
    for (const value of [0, 1, 2]) $(`#answer-${value}`).ariaPressed = answer === value;
    $("#answers").hidden = Boolean(classes);
    if (classes) showClasses(classes, answer);
    $("#point").textContent = `Point ${index + 1} of ${count}`;
    Object.assign($("#answered"), { max: count, value: answered });
    $("#check-help").textContent =
      obstacle ??
      (answered === count
        ? "All are answered. The command wholescene estimate now gives the area and its interval."
        : `${answered} answered. Judge the very point, and answer the hard ones too.${isChange ? " Hold B for the earlier date." : ""}`);
    for (const button of $$("#answers button, #class-answers button")) button.disabled = Boolean(obstacle);
    $("#points-file").textContent = file;
    if (state.scene !== scene) setScene(scene);
    const pixels = VIEW_METRES / (state.session.metres ?? 0.3);
    const zoom = isFirst ? Math.min(Math.round(Math.log2(map.getSize().y / pixels)), CLOSEST_ZOOM) : map.getZoom();
    isFirst = false;
    map.setView([place[1], place[0]], zoom, { animate: false });
    marks.clearLayers();
    const point = { type: "Point", coordinates: place };
    for (const [color, weight] of [["#000", 4], ["#ffd400", 2]]) {
      mark(point, { color, weight, radius: 16 });
      mark(point, { color, weight: weight - 1, radius: 1 });
    }
  }

  function showClasses(classes, answer) {
    $("#question").textContent = "What does the middle of the ring show?";
    const buttons = classes.map((name, at) => {
      const button = Object.assign(element("button", at < 9 ? `${name} (${at + 1})` : name), { id: `class-${at + 1}`, ariaPressed: at === answer });
      button.onclick = once(() => act("check", "answer", () => ({ number: index, answer: at })));
      return button;
    });
    $("#class-answers").replaceChildren(...buttons);
    for (let digit = 1; digit <= Math.min(classes.length, 9); digit++) tools.check.keys[digit] = `#class-${digit}`;
  }

  const go = (step) => act("check", "go", () => ({ number: index + step }));
  for (const answer of [0, 1, 2]) $(`#answer-${answer}`).onclick = once(() => act("check", "answer", () => ({ number: index, answer })));
  $("#point-back").onclick = () => go(-1);
  $("#point-skip").onclick = () => go(1);

  return {
    show,
    keys: { 1: "#answer-1", y: "#answer-1", 0: "#answer-0", n: "#answer-0", 2: "#answer-2", ArrowLeft: "#point-back", Backspace: "#point-back", ArrowRight: "#point-skip", s: "#point-skip" },
    enter() {
      hiddenEntries = shownResults();
      hiddenEntries.forEach((entry) => entry.setVisible(false));
      $("#layers").hidden = $("#dates").disabled = true;
      map.keyboard.disable();
      act("check", "open");
    },
    leave() {
      hiddenEntries.forEach((entry) => entry.setVisible(true));
      $("#layers").hidden = $("#dates").disabled = false;
      map.keyboard.enable();
    },
  };
})();
