// Fetching the squares that make up a layer, and keeping the latest.

import { ask } from "./server.js";
import { app, update } from "./store.js";
import { visibleBox } from "./view.js";

const SIDE = 256;
// The server keeps the features of about as many.
const MOST_SHOWN = 24;
const MOST_KEPT = 150, MOST_AT_ONCE = 3, RETRY_MS = 4000;

let waiting = [];
let nFetching = 0;

/** Every how many pixels a view shows. Between the overview and close views, it shows the former. */
export function strideOf(view = app.view) {
  const { stride: overview, widestRead } = app.scene;
  let stride = 1;
  const isTooFine = () => stride * view.scale < (stride < overview ? 1 : 0.6);
  const isMissing = () => stride < overview && stride > widestRead;
  while (isTooFine() || isMissing() || squares(visibleBox(view), stride).length > MOST_SHOWN) {
    stride *= 2;
  }
  return Math.min(stride, widestStride());
}

function widestStride() {
  const { height, width, stride } = app.scene;
  return Math.max(2 ** Math.ceil(Math.log2(Math.max(height, width) / SIDE)), stride);
}

function squares([top, bottom, left, right], stride) {
  const { height, width } = app.scene, side = SIDE * stride, found = [];
  for (let y = Math.floor(top / side) * side; y < bottom; y += side) {
    for (let x = Math.floor(left / side) * side; x < right; x += side) {
      const box = [y, Math.min(y + side, height), x, Math.min(x + side, width)];
      const [rows, columns] = [box[1] - y, box[3] - x].map((n) => Math.ceil(n / stride));
      found.push({ key: `${stride} ${y} ${x}`, box, stride, rows, columns });
    }
  }
  return found;
}

/** Forget what earlier frames asked for, call `draw`, and fetch what that has asked for. */
export function fetchingFor(draw) {
  waiting = [];
  draw();
  fetchMore();
}

function fetchMore() {
  while (nFetching < MOST_AT_ONCE && waiting.length && !app.isLost) {
    nFetching += 1;
    waiting.shift()().finally(() => {
      nFetching -= 1;
      fetchMore();
    });
  }
}

export class Layer {
  #kept = new Map();
  #busy = new Set();
  error = null;

  /** `source(square)` gives the query and the version that a square should have. */
  constructor(question, source, decode) {
    Object.assign(this, { question, source, decode });
  }

  /** The tiles to draw, the coarsest first, and whether those are all that they should be. */
  cover(view = app.view, stride = strideOf(view)) {
    const wanted = squares(visibleBox(view), stride);
    const isFresh = wanted.map((square) => this.#require(square)).every(Boolean);
    if (isFresh) this.error = null;
    const tiles = new Set(wanted.map((square) => this.#bestFor(square)).filter(Boolean));
    return { tiles: [...tiles].sort((a, b) => b.stride - a.stride), isFresh };
  }

  /** The tile of the whole scene, which stands in for any other. */
  whole() {
    const [square] = squares([0, 1, 0, 1], widestStride());
    this.#require(square);
    return this.#kept.get(square.key);
  }

  #bestFor({ box: [top, , left], stride }) {
    for (; stride <= widestStride(); stride *= 2) {
      const [{ key }] = squares([top, top + 1, left, left + 1], stride);
      const tile = this.#kept.get(key);
      if (!tile) continue;
      this.#kept.delete(key);
      return this.#kept.set(key, tile).get(key);
    }
  }

  #require(square) {
    const { query, version } = this.source(square);
    if (this.#kept.get(square.key)?.version === version) return true;
    waiting.push(() => this.#fetch(square, query, version));
    return false;
  }

  async #fetch(square, query, version) {
    const { key, box, stride } = square;
    if (this.#busy.has(key) || this.#kept.get(key)?.version === version) return;
    this.#busy.add(key);
    const release = () => {
      this.#busy.delete(key);
      update();
    };
    try {
      const data = this.decode(await ask(this.question, { box, stride, ...query }), square);
      this.#kept.set(key, { ...square, data, version });
      if (this.#kept.size > MOST_KEPT) this.#kept.delete(this.#kept.keys().next().value);
      release();
    } catch (error) {
      this.error = error;
      update();
      setTimeout(release, RETRY_MS);
    }
  }
}
