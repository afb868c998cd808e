// The three things that are drawn from tiles.

import { app } from "./store.js";
import { Layer } from "./tiles.js";

export function asImage(bytes, { rows, columns }) {
  const canvas = new OffscreenCanvas(columns, rows);
  canvas.getContext("2d").putImageData(new ImageData(bytes, columns, rows), 0, 0);
  return canvas;
}

function asPlanes(bytes, { rows, columns }) {
  return { numbers: bytes.subarray(0, rows * columns), doubt: bytes.subarray(rows * columns) };
}

/** Close views change once, with the stretch. The overview changes while it is being read. */
export function pictureSource({ stride }) {
  const { picture } = app.server;
  const state = stride >= app.scene.stride && stride > 1 ? picture : picture === "whole";
  return { query: { bands: app.bands }, version: `${app.bands} ${state}` };
}

export const layers = {
  picture: new Layer("picture", pictureSource, asImage),
  clusters: new Layer("clusters", () => ({ version: 0 }), asPlanes),
  classes: new Layer("classes", () => ({ version: app.server.map.version }), asPlanes),
};
