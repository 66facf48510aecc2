// Adding and painting the user's own classes, and the preview of their map.
"use strict";

tools.classify = (() => {
  let classes = [];
  const colourOf = (name) => classes.find((each) => each.name === name)?.colour ?? "#f2f2f2";
  const tool = paintingTool("classify", { key: "classified", title: "Your classes", colourOf });

  function choice({ name, colour, recall }, chosen) {
    const radio = Object.assign(element("input"), { type: "radio", name: "own-class", value: name, checked: name === chosen, ariaLabel: name });
    const key = element("i", "", "key");
    key.style.background = colour;
    const score = element("span", recall == null ? "" : `${Math.round(100 * recall)} %`, "quiet");
    score.title = "Of its samples, the share that is found by a model which has not seen their place";
    const label = element("label");
    label.append(radio, key, element("bdi", name, "grow"), score);
    return label;
  }

  function show(answer, action) {
    const names = (classes = answer.classes).map(({ name }) => name);
    const chosen = [answer.chosen, tool.label(), names[0]].find((name) => names.includes(name));
    $("#own-classes").replaceChildren(...classes.map((each) => choice(each, chosen)));
    $("#classify-help").textContent = !classes.length
      ? "Name a class, such as road, and add it."
      : answer.command
        ? "Paint where the map is wrong. Pan with the right button, or hold Space."
        : "Paint a few places of each class. The map appears once two have samples.";
    if (action !== "add") tool.show(answer, answer.command && classes.map(({ colour }) => colour));
  }

  $("#new-class").onsubmit = (event) => {
    event.preventDefault();
    const label = $("#class-name").value;
    $("#class-name").value = "";
    $("#class-name").blur();
    act("classify", "add", () => ({ label }));
  };

  return { ...tool, show, drawn: (points) => (tool.label() ? tool.drawn(points) : Promise.resolve(showMessage("Add a class first."))) };
})();
