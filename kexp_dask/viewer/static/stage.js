// Drawing the scene, and all that lies on it.

import { contextOf, drawBetween } from "./canvas.js";
import { byId } from "./dom.js";
import { asImage, layers } from "./layers.js";
import { drawLocator } from "./locator.js";
import { drawMarks } from "./marks.js";
import { drawOverlay } from "./overlay.js";
import { app, isDoubtShown, lookOf, shownLayer, update } from "./store.js";
import { fetchingFor } from "./tiles.js";
import { closeView, size, toScreen } from "./view.js";

// It shows through wherever the scene has no data, has not been read yet, or is left out.
const HATCHING = asImage(
  Uint8ClampedArray.from({ length: 4 * 64 }, (_, n) => {
    return n % 4 === 3 && ((n >> 2) + (n >> 5)) % 8 ? 8 : [170, 180, 195, 70][n % 4];
  }),
  { rows: 8, columns: 8 },
);

const PATIENCE_MS = 250;
const drawn = {};
export let isLoading = true;

export function drawStage() {
  fetchingFor(() => {
    const whole = layers.picture.whole();
    const layer = shownLayer(), picture = layers.picture.cover();
    const map = layer ? layers[layer].cover() : { tiles: [], isFresh: true };
    ifChanged("picture", [], () => drawPicture(picture.tiles), picture);
    ifChanged(
      "overlay",
      [layer, looks()],
      () => drawOverlay(byId("overlay"), layer, map.tiles),
      map,
    );
    ifChanged("marks", marks(), () => drawMarks(byId("marks")));
    drawLocator(byId("locator"), whole);
    fetchAhead(layer);
    isLoading = !(picture.isFresh && map.isFresh);
    // What has been drawn in full, for whoever drives the page.
    Object.assign(byId("stage").dataset, {
      picture: picture.isFresh,
      layer: map.isFresh ? layer ?? "" : "",
      map: map.isFresh && layer === "classes" ? app.server.map.version : "",
    });
  });
}

/** While tiles are arriving it draws only now and then, which is calmer and leaves them the time. */
function ifChanged(name, inputs, draw, { tiles, isFresh } = { tiles: [], isFresh: true }) {
  const key = JSON.stringify([inputs, app.view, size, devicePixelRatio]);
  const versions = tiles.map((tile) => `${tile.key} ${tile.version}`).join();
  const last = drawn[name], now = performance.now();
  if (last?.key === key && last.versions === versions) return;
  if (last?.key === key && !isFresh) {
    if (!last.since) setTimeout(update, PATIENCE_MS);
    last.since ??= now;
    if (now - last.since < PATIENCE_MS) return;
  }
  drawn[name] = { key, versions };
  draw();
}

function marks() {
  const { place, cluster, isHidden, server } = app;
  return [place, cluster, isHidden, server.version, byId("stage").matches(":focus-visible")];
}

/** All but its tiles that the overlay depends on. */
function looks() {
  const { opacity, isHidden, hasPatterns, lit, cluster, server } = app;
  const colors = [...server.classes, ...server.clusters.map(lookOf)].map((e) => [e.key, e.color]);
  const lens = app.round && app.place;
  return [opacity, isHidden, hasPatterns, lit, cluster, isDoubtShown(), colors, lens];
}

function drawPicture(tiles) {
  const context = contextOf(byId("picture"), size);
  // On whole pixels of the screen, or seams would show.
  const corner = (row, column) => {
    return toScreen(row, column).map((at) => Math.round(at * devicePixelRatio) / devicePixelRatio);
  };
  for (const { box: [top, , left], stride, rows, columns, data } of tiles) {
    context.imageSmoothingEnabled = stride * app.view.scale < 2;
    const last = corner(top + rows * stride, left + columns * stride);
    drawBetween(context, data, corner(top, left), last);
  }
  const [[left, first], [right, last]] = [corner(0, 0), corner(app.scene.height, app.scene.width)];
  context.save();
  context.globalCompositeOperation = "destination-over";
  context.fillStyle = context.createPattern(HATCHING, "repeat");
  context.fillRect(left, first, right - left, last - first);
  context.restore();
}

/** Once the view is whole: what stands in while it moves, and the next suggested place. */
function fetchAhead(layer) {
  const next = app.round?.places[app.round.index + 1];
  if (layer) layers[layer].whole();
  for (const name of next ? ["picture", layer] : []) layers[name]?.cover(closeView(next));
}
