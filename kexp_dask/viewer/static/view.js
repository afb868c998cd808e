// Which part of the scene is shown. A row or column here is an edge: pixel 0 spans 0 to 1.

import { byId } from "./dom.js";
import { app, update } from "./store.js";

const MOST_SCALE = 64, CLOSE_SCALE = 6, MARGIN = 16, EDGE = 150;
export const size = { width: 1, height: 1 };

const down = () => app.scene.isUpsideDown ? -1 : 1;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function measure() {
  const { clientWidth, clientHeight } = byId("stage");
  Object.assign(size, { width: Math.max(clientWidth, 64), height: Math.max(clientHeight, 64) });
}

export function toScreen(row, column, view = app.view) {
  const x = size.width / 2 + (column - view.column) * view.scale;
  return [x, size.height / 2 + (row - view.row) * view.scale * down()];
}

export function toScene(x, y, view = app.view) {
  const row = view.row + down() * (y - size.height / 2) / view.scale;
  return [row, view.column + (x - size.width / 2) / view.scale];
}

/** The rows and columns that a view meets, as [top, bottom, left, right]. */
export function visibleBox(view = app.view) {
  const [first, left] = toScene(0, 0, view), [last, right] = toScene(size.width, size.height, view);
  const { height, width } = app.scene;
  const rows = [Math.min(first, last), Math.max(first, last)].map((row) => clamp(row, 0, height));
  return [...rows, clamp(left, 0, width), clamp(right, 0, width)];
}

export function wholeView() {
  const { height, width } = app.scene;
  const fit = Math.min((size.width - 2 * MARGIN) / width, (size.height - 2 * MARGIN) / height);
  return { row: height / 2, column: width / 2, scale: Math.min(fit, MOST_SCALE) };
}

export const middleView = () => ({ ...wholeView(), scale: Math.max(1, wholeView().scale) });

/** Near enough to tell what a pixel is; among suggestions, a zoom that the user chose is kept. */
export function closeView([row, column]) {
  const isChosen = app.round?.index > 0 && app.view.scale >= 2;
  const scale = isChosen ? app.view.scale : Math.max(app.view.scale, CLOSE_SCALE);
  // Near an edge the place is off the middle, rather than half the window empty.
  const middle = (at, length, room) => {
    const half = Math.min((room / 2 - EDGE) / scale, length / 2);
    return clamp(at + 0.5, half, length - half);
  };
  const { height, width } = app.scene;
  return {
    row: middle(row, height, size.height),
    column: middle(column, width, size.width),
    scale,
  };
}

export function moveTo({ row, column, scale = app.view.scale }) {
  const { height, width } = app.scene;
  update({ view: { row: clamp(row, 0, height), column: clamp(column, 0, width), scale } });
}

export function pan(across, below) {
  const [row, column] = toScene(size.width / 2 + across, size.height / 2 + below);
  moveTo({ row, column });
}

/** What lies at x and y stays there. */
export function zoom(factor, x = size.width / 2, y = size.height / 2) {
  const scale = clamp(app.view.scale * factor, wholeView().scale / 2, MOST_SCALE);
  const kept = app.view.scale / scale;
  const [row, column] = toScene(x + (size.width / 2 - x) * kept, y + (size.height / 2 - y) * kept);
  moveTo({ row, column, scale });
}

export function isInScene([row, column]) {
  return row >= 0 && row < app.scene.height && column >= 0 && column < app.scene.width;
}

export function isInView([row, column]) {
  const [x, y] = toScreen(row + 0.5, column + 0.5);
  return x > MARGIN && x < size.width - MARGIN && y > MARGIN && y < size.height - MARGIN;
}
