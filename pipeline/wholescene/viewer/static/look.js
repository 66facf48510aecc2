// The attributes of the features that are clicked.
"use strict";

tools.look = {
  enter: () => $("#features").replaceChildren(),
  async clicked(point) {
    busy(1);
    const request = { points: [point], layers: visibleLayers(), radius: 6 / 2 ** map.getZoom() };
    try {
      const { features } = await ask("ask/attributes", request);
      if (state.tool !== "look") return;
      marks.clearLayers();
      $("#features").replaceChildren();
      for (const { title, fields, shape } of features) {
        const card = element("div", "", "card");
        card.append(element("h2", title), element("dl"));
        listFields(card.lastChild, fields);
        $("#features").append(card);
        mark(shape, { color: "#35f0ff", weight: 3, radius: 7 });
      }
      if (features.length) fold(false);
    } catch (error) {
      showMessage(error.message, true);
    } finally {
      busy(-1);
    }
  },
};
