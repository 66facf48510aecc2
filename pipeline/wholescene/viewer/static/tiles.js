// Tiles that may arrive in part, and that are redrawn in place.
"use strict";

// A browser opens six connections, and two must stay free for edits and the pointer.
const MOST_AT_ONCE = 4;
const IN_PART = 202;
const PAUSE_MS = 40;
const queues = { first: [], again: [] };
let loading = 0;

function enqueue(tile, queue) {
  busy(1);
  queues[queue].push(tile);
  setTimeout(loadMore, queue === "again" ? PAUSE_MS : 0);
}

function loadMore() {
  while (loading < MOST_AT_ONCE && (queues.first.length || queues.again.length)) {
    const tile = queues.first.shift() ?? queues.again.shift();
    loading += 1;
    load(tile)
      .catch((error) => showMessage(error.message, true))
      .finally(() => {
        loading -= 1;
        busy(-1);
        loadMore();
      });
  }
}

async function load(tile) {
  const { layer, canvas, place, generation } = tile;
  const isWanted = () => canvas.isConnected && generation === layer.generation && layer.isAtZoom(place.z);
  if (!isWanted()) return;
  const response = await fetched(`tiles/${layer.key}/${-place.z}/${place.y}/${place.x}/${topScene()}`);
  const picture = await createImageBitmap(await response.blob());
  if (generation !== layer.generation) return;
  const context = canvas.getContext("2d");
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.drawImage(picture, 0, 0);
  if (!canvas.classList.contains("leaflet-tile-loaded")) canvas.onready();
  canvas.dataset.state = response.status === IN_PART ? "part" : "whole";
  if (response.status === IN_PART) enqueue(tile, "again");
}

const Tiles = L.GridLayer.extend({
  initialize(key, options) {
    const { tile, top_level } = state.session;
    const zooms = { minZoom: -40, minNativeZoom: -top_level, maxNativeZoom: 0 };
    L.setOptions(this, { tileSize: tile, bounds: wholeBounds(), updateWhenZooming: false, ...zooms, ...options });
    Object.assign(this, { key, generation: 0, held: new Map() });
    this.on("tileunload", (event) => this.held.delete(event.tile));
    // A tile that was skipped or left in part at another zoom may still be there on the way back.
    this.on("add", () => map.on("zoomend", this.finish, this));
    this.on("remove", () => map.off("zoomend", this.finish, this));
  },

  isAtZoom(zoom) {
    return zoom === Math.min(Math.max(Math.round(map.getZoom()), this.options.minNativeZoom), 0);
  },

  createTile(place, done) {
    const canvas = Object.assign(element("canvas"), { width: this.options.tileSize, height: this.options.tileSize });
    canvas.onready = () => done(null, canvas);
    canvas.dataset.layer = this.key;
    this.held.set(canvas, place);
    this.request(canvas);
    return canvas;
  },

  request(canvas) {
    canvas.dataset.state = "asked";
    enqueue({ layer: this, canvas, place: this.held.get(canvas), generation: this.generation }, "first");
  },

  finish() {
    for (const [canvas, place] of this.held) {
      if (!this.isAtZoom(place.z)) canvas.dataset.state = "left";
      else if (canvas.dataset.state === "left") this.request(canvas);
    }
  },

  /** Reload the tiles, nearest to a point first, and show the old ones until they come. */
  refresh(from = map.getCenter()) {
    this.generation += 1;
    const distance = ([, { x, y, z }]) => map.project(from, z).divideBy(this.options.tileSize).distanceTo([x + 0.5, y + 0.5]);
    for (const [canvas, place] of [...this.held].sort((a, b) => distance(a) - distance(b))) {
      if (this.isAtZoom(place.z)) this.request(canvas);
      else canvas.dataset.state = "left";
    }
  },
});
