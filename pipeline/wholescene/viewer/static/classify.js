// Adding and painting the user's own classes, and the preview of their map.
"use strict";

tools.classify = (() => {
  let classes = [];
  // Names that the server has yet to confirm. They are listed at once, or the next stroke would get the last class.
  const adding = [];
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

  function listClasses(wanted) {
    const isNew = (name) => !classes.some((each) => each.name === name);
    const listed = [...classes, ...adding.filter(isNew).map((name) => ({ name, colour: colourOf(name) }))];
    const names = listed.map(({ name }) => name);
    const chosen = [wanted, tool.label(), names[0]].find((name) => names.includes(name));
    $("#own-classes").replaceChildren(...listed.map((each) => choice(each, chosen)));
  }

  function show(answer, action) {
    classes = answer.classes;
    listClasses(action === "add" && tool.label() === adding[0] ? answer.chosen : undefined);
    $("#classify-help").textContent = !classes.length
      ? "Name a class, such as road, and add it."
      : answer.command
        ? "Paint where the map is wrong. Pan with the right button, or hold Space."
        : "Paint a few places of each class. The map appears once two have samples.";
    if (action !== "add") tool.show(answer, answer.command && classes.map(({ colour }) => colour));
  }

  $("#new-class").onsubmit = (event) => {
    event.preventDefault();
    const label = $("#class-name").value.trim();
    $("#class-name").value = "";
    $("#class-name").blur();
    if (!label) return showMessage("Give the class a name.", true);
    adding.push(label);
    listClasses(label);
    act("classify", "add", () => ({ label })).then(() => {
      adding.shift();
      listClasses();
    });
  };

  return { ...tool, show, drawn: (points) => (tool.label() ? tool.drawn(points) : Promise.resolve(showMessage("Add a class first."))) };
})();
