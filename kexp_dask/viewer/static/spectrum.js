// Values across the bands, as a line.

import { h } from "./dom.js";
import { rounded } from "./format.js";
import { app } from "./store.js";

const WIDTH = 312, HEIGHT = 92, LEFT = 40, BELOW = 18, MOST_MARKED = 16, LETTER = 6;

const isNumber = (value) => value !== null;

function plotter(rows, [left, top, right, bottom]) {
  const all = rows.flat().filter(isNumber), count = app.scene.bands.length;
  const [low, high] = [Math.min, Math.max].map((pick) => all.reduce((a, b) => pick(a, b), all[0]));
  const x = (band) => left + (right - left) * (count > 1 ? band / (count - 1) : 0.5);
  const y = (value) => bottom - (bottom - top) * (high > low ? (value - low) / (high - low) : 0.5);
  const points = (values) => values.flatMap((v, n) => isNumber(v) ? `${x(n)} ${y(v)}` : []);
  const path = (name, through, more) => {
    return through.length > 0 && h(`path.${name}`, { d: `M${through.join("L")}h0`, ...more });
  };
  return { low, high, x, y, points, path };
}

const medians = () => app.server.clusters.map((each) => each.quartiles[1]);

/** On the same scale for all clusters. */
export function sparkline(values) {
  const { points, path } = plotter(medians(), [2, 3, 54, 27]);
  const line = path("line", points(values));
  return h("svg.sparkline", { viewBox: "0 0 56 30", "aria-hidden": true }, line);
}

/** With the clusters behind it, and perhaps the range from `lower` to `upper`. */
export function spectrum(values, lower = [], upper = []) {
  const frame = [LEFT, 6, WIDTH - 14, HEIGHT - BELOW], names = app.scene.bands;
  const { low, high, x, y, points, path } = plotter([...medians(), values, lower, upper], frame);
  const told = names.map((name, n) => `${name}: ${values[n] ?? "no data"}`);
  const isShort = names.length <= MOST_MARKED;
  return h(
    "svg.spectrum",
    {
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      role: "img",
      "aria-label": `Spectrum. ${told.slice(0, 40)}`,
    },
    medians().slice(0, 24).map((other) => path("other", points(other))),
    path("range", [...points(lower), ...points(upper).reverse()]),
    path("line", points(values)),
    isShort && values.map((value, n) => {
      const point = { cx: x(n), cy: y(value), r: 2.5 };
      return isNumber(value) && h("circle", point, h("title", null, told[n]));
    }),
    low !== undefined && [...new Set([low, high])].map((value) => {
      return h("text.level", { x: LEFT - 8, y: y(value) + 3 }, rounded(value));
    }),
    bandNames(names, x),
  );
}

/** As many as there is room for. */
function bandNames(names, x) {
  let free = 0;
  return names.map((name, n) => {
    const shown = name.length > 20 ? `${name.slice(0, 19)}…` : name,
      half = LETTER * shown.length / 2;
    const middle = Math.min(Math.max(x(n), half), WIDTH - half);
    if (middle - half < free) return null;
    free = middle + half + 4;
    return h("text", { x: middle, y: HEIGHT - 3 }, shown);
  });
}
