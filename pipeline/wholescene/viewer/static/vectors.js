// The districts and the user's vectors. The server sends what is in view, and it is drawn at the screen's resolution.
"use strict";

const Vectors = L.LayerGroup.extend({
  initialize(key, colour) {
    L.LayerGroup.prototype.initialize.call(this);
    const pane = map.createPane(`vectors-${key}`, map.getPane("vectors"));
    Object.assign(this, { key, colour, pane, generation: 0, renderer: L.canvas({ pane: `vectors-${key}`, padding: 0.25 }) });
    this.on("add", () => map.on("moveend", this.refresh, this) && this.refresh());
    this.on("remove", () => map.off("moveend", this.refresh, this));
  },

  setOpacity(share) {
    this.pane.style.opacity = share;
  },

  async refresh() {
    const [generation, view] = [++this.generation, map.getBounds().pad(0.25)];
    const request = { label: this.key, points: [view.getNorthWest(), view.getSouthEast()].map(pointOf), radius: 1 / 2 ** map.getZoom() };
    busy(1);
    try {
      const found = await ask("ask/vectors", request);
      if (generation === this.generation) this.draw(found);
    } catch (error) {
      showMessage(error.message, true);
    } finally {
      busy(-1);
    }
  },

  draw({ lines, points, dots }) {
    const place = ([x, y]) => [y, x];
    const common = { renderer: this.renderer, interactive: false, fillColor: this.colour, fillOpacity: 1 };
    const paths = lines.map((line) => line.map(place));
    this.clearLayers();
    this.addLayer(L.polyline(paths, { ...common, color: "#000", opacity: 0.6, weight: 3.5 }));
    this.addLayer(L.polyline(paths, { ...common, color: this.colour, weight: 1.5 }));
    for (const each of dots) this.addLayer(L.circleMarker(place(each), { ...common, radius: 1, stroke: false }));
    for (const each of points) this.addLayer(L.circleMarker(place(each), { ...common, radius: 4, color: "#000", weight: 1 }));
  },
});
