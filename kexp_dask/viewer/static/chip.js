// <scene-chip>: the pixels around a place. It is fetched when it comes into sight.

import { contextOf, drawBetween } from "./canvas.js";
import { h } from "./dom.js";
import { asImage, pictureSource } from "./layers.js";
import { drawSight } from "./marks.js";
import { ask } from "./server.js";
import { app } from "./store.js";

const MOST_KEPT = 300;
const waiting = [], kept = new Map();
let isFetching = false;

export function chip(place, reach, side, isMarked = false) {
  const { version } = pictureSource({ stride: 1 });
  const shows = JSON.stringify({ place, reach, side, isMarked, bands: app.bands, version });
  return h("scene-chip", { shows, "--side": `${side}px`, "aria-hidden": true });
}

/** One at a time and the latest first, so that the scene's own tiles are not held up. */
async function fetchAll() {
  if (isFetching) return;
  isFetching = true;
  while (waiting.length) await waiting.pop().load().catch(() => {}); // The stage reports errors.
  isFetching = false;
}

const sight = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries.reverse()) {
    if (!isIntersecting) continue;
    sight.unobserve(target);
    waiting.push(target);
  }
  fetchAll();
});

class Chip extends HTMLElement {
  static observedAttributes = ["shows"];
  #canvas = null;

  connectedCallback() {
    sight.observe(this);
  }

  disconnectedCallback() {
    sight.unobserve(this);
  }

  attributeChangedCallback(_, old, shows) {
    if (!this.isConnected) return;
    const hasMoved = `${JSON.parse(old).place}` !== `${JSON.parse(shows).place}`;
    if (hasMoved && this.#canvas) contextOf(this.#canvas, { width: 1, height: 1 });
    sight.observe(this);
  }

  async load() {
    if (!this.isConnected) return;
    const shows = this.getAttribute("shows");
    const { place: [row, column], reach, side, isMarked, bands } = JSON.parse(shows);
    const { height, width, isUpsideDown } = app.scene;
    const [top, left] = [row, column].map((at) => Math.max(at - reach, 0));
    const bottom = Math.min(row + reach + 1, height), right = Math.min(column + reach + 1, width);
    const query = { box: [top, bottom, left, right], stride: 1, bands };
    const bytes = kept.get(shows) ?? await ask("picture", query);
    if (kept.set(shows, bytes).size > MOST_KEPT) kept.delete(kept.keys().next().value);
    if (shows !== this.getAttribute("shows")) return;

    this.#canvas ??= this.attachShadow({ mode: "open" }).appendChild(h("canvas", { part: "face" }));
    const context = contextOf(this.#canvas, { width: side, height: side });
    const scale = side / (2 * reach + 1), down = isUpsideDown ? -scale : scale;
    const at = (y, x) => [side / 2 + (x - column - 0.5) * scale, side / 2 + (y - row - 0.5) * down];
    const image = asImage(bytes, { rows: bottom - top, columns: right - left });
    context.imageSmoothingEnabled = scale < 2;
    drawBetween(context, image, at(top, left), at(bottom, right));
    if (isMarked) drawSight(context, side / 2, side / 2, scale > 4 ? scale / 2 : 0, 6);
  }
}

customElements.define("scene-chip", Chip);
