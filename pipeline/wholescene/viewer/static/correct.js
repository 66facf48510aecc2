// Painting samples of cover's classes, and the preview of the retrained map.
"use strict";

tools.correct = (() => {
  const colourOf = (name) => state.session.colours[name] ?? "#f2f2f2";
  const tool = paintingTool("correct", { key: "preview", title: "Corrected", colourOf });
  return {
    ...tool,
    show: (answer) => tool.show(answer, Object.values(state.session.colours)),
    enter() {
      for (const choice of $$("[name=label]")) choice.nextElementSibling.style.background = colourOf(choice.value);
      tool.enter();
    },
  };
})();
