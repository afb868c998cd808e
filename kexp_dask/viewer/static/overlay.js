// The map over the picture. It is painted in the screen's pixels, so edges and patterns stay fine.

import { channelsOf, contextOf } from "./canvas.js";
import { app, chosenCluster, isDoubtShown, lookOf } from "./store.js";
import { size, toScene, toScreen } from "./view.js";

const SHADE = [10, 12, 16], LENS = 110, EDGE_SCALE = 2.5;
// In the order of the patterns in controls.css.
const PATTERNS = [
  () => false,
  (x, y) => (x + y) % 8 < 2,
  (x, y) => x % 8 < 3 && y % 8 < 3,
  (_, y) => y % 8 < 2,
  (x, y) => (x + 8 - y) % 8 < 2,
  (x) => x % 8 < 2,
  (x, y) => x % 8 < 1 || y % 8 < 1,
  (x, y) => (x + y) % 8 < 1 || (x + 8 - y) % 8 < 1,
];
const MASKS = Uint8Array.from({ length: 64 * PATTERNS.length }, (_, n) => {
  return PATTERNS[n >> 6](n & 7, (n >> 3) & 7);
});
// From sure to a toss-up. It grows lighter all the way, so it needs no sense of colour.
const DOUBT = [[...SHADE, 0.75], [122, 31, 162, 0.85], [240, 96, 120, 1], [255, 238, 160, 1]];

let image = new ImageData(1, 1), numbers = new Uint8Array(1), doubt = new Uint8Array(1);

export const patternOf = (key) => app.hasPatterns ? (key - 1) % PATTERNS.length : 0;
export const numberAt = (x, y) => numbers[Math.floor(y) * image.width + Math.floor(x)] ?? 0;

export function drawOverlay(canvas, layer, tiles) {
  const context = contextOf(canvas, size, 1);
  if (image.width !== size.width || image.height !== size.height) {
    image = new ImageData(size.width, size.height);
    [numbers, doubt] = [0, 0].map(() => new Uint8Array(size.width * size.height));
  }
  numbers.fill(0);
  tiles.forEach(lay);
  if (app.isHidden || !layer) return;
  const pixels = new Uint32Array(image.data.buffer);
  if (isDoubtShown()) paintDoubt(pixels);
  else paintClasses(pixels, palette(layer));
  context.putImageData(image, 0, 0);
  if (app.round && app.place) clearLens(context);
}

function lay({ box: [top, bottom, left, right], stride, columns, data }) {
  const across = [];
  let first = 0;
  for (let x = 0; x < size.width; x++) {
    const column = toScene(x + 0.5, 0)[1];
    if (column < left) first = x + 1;
    else if (column < right) across.push(Math.floor((column - left) / stride));
  }
  for (let y = 0; y < size.height; y++) {
    const [row] = toScene(0, y + 0.5);
    if (row < top || row >= bottom) continue;
    const from = Math.floor((row - top) / stride) * columns, to = y * size.width + first;
    for (let n = 0; n < across.length; n++) {
      numbers[to + n] = data.numbers[from + across[n]];
      doubt[to + n] = data.doubt[from + across[n]];
    }
  }
}

function packed([red, green, blue], alpha) {
  const bytes = Uint8ClampedArray.of(red, green, blue, 255 * alpha);
  return new Uint32Array(bytes.buffer)[0];
}

/** For each number: its plain colour, those of its pattern and its edge, and its pattern. */
function palette(layer) {
  const { classes, clusters } = app.server;
  const looks = layer === "classes"
    ? classes.map((each) => [each.key, each])
    : clusters.map((each, position) => [position + 1, lookOf(each)]);
  const lit = layer === "classes" ? app.lit : clusters.indexOf(chosenCluster()) + 1;
  const [plain, marked, edge, pattern] = [0, 0, 0, 0].map(() => new Uint32Array(256));
  for (const [number, { color, key }] of looks) {
    const rgb = channelsOf(color), alpha = app.opacity;
    if (lit && number !== lit) {
      plain[number] = marked[number] = edge[number] = packed(SHADE, 0.8);
      continue;
    }
    plain[number] = packed(rgb, lit ? 0.7 * alpha : alpha);
    marked[number] = packed(rgb.map((each) => 0.3 * each), Math.sqrt(alpha));
    const hasEdge = app.view.scale >= EDGE_SCALE;
    edge[number] = hasEdge ? packed(rgb, Math.min(3 * alpha, 1)) : plain[number];
    pattern[number] = 64 * patternOf(key);
  }
  return { plain, marked, edge, pattern };
}

function paintClasses(pixels, { plain, marked, edge, pattern }) {
  const { width, height } = size;
  for (let y = 0, at = 0; y < height; y++) {
    const up = y ? width : 0, down = y < height - 1 ? width : 0, line = (y & 7) << 3;
    for (let x = 0; x < width; x++, at++) {
      const own = numbers[at];
      const isEdge = own !== numbers[at - up] || own !== numbers[at + down] ||
        (x > 0 && own !== numbers[at - 1]) || (x < width - 1 && own !== numbers[at + 1]);
      if (MASKS[pattern[own] + line + (x & 7)]) pixels[at] = marked[own];
      else pixels[at] = isEdge ? edge[own] : plain[own];
    }
  }
}

function paintDoubt(pixels) {
  const ramp = Uint32Array.from({ length: 256 }, (_, level) => {
    const along = Math.min(Math.max(level / 128, 0), 0.999) * (DOUBT.length - 1);
    const [low, high] = DOUBT.slice(Math.floor(along));
    const mixed = low.map((each, n) => each + (high[n] - each) * (along % 1));
    return packed(mixed, mixed[3] * Math.sqrt(app.opacity));
  });
  for (let at = 0; at < pixels.length; at++) pixels[at] = numbers[at] ? ramp[doubt[at]] : 0;
}

/** A suggested place is to be judged by the picture, and not by the map. */
function clearLens(context) {
  const [x, y] = toScreen(app.place[0] + 0.5, app.place[1] + 0.5);
  const lens = new Path2D();
  lens.arc(x, y, LENS, 0, 2 * Math.PI);
  context.save();
  context.clip(lens);
  context.clearRect(0, 0, size.width, size.height);
  context.restore();
  Object.assign(context, { strokeStyle: "#fffb", lineWidth: 1.5 }).stroke(lens);
}
