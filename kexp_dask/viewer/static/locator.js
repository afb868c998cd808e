// The whole scene in a corner, while the view is closer.

import { contextOf, drawBetween, strokeBoldly } from "./canvas.js";
import { app } from "./store.js";
import { moveTo, visibleBox, wholeView } from "./view.js";

const SIDE = 132;

export function drawLocator(canvas, tile) {
  canvas.hidden = app.view.scale < 1.4 * wholeView().scale;
  if (canvas.hidden) return;
  const { height, width, isUpsideDown } = app.scene, scale = SIDE / Math.max(height, width);
  const turned = (row) => isUpsideDown ? height - row : row;
  const at = (row, column) => [column * scale, turned(row) * scale];
  const context = contextOf(canvas, { width: width * scale, height: height * scale });
  canvas.style.width = `${width * scale}px`;
  if (tile) drawBetween(context, tile.data, at(0, 0), at(height, width));

  const [top, bottom, left, right] = visibleBox(), frame = new Path2D();
  const [x, y] = at((top + bottom) / 2, (left + right) / 2);
  const [across, down] = [right - left, bottom - top].map((side) => Math.max(side * scale, 4));
  frame.rect(x - across / 2, y - down / 2, across, down);
  strokeBoldly(context, frame, 1);
  canvas.onclick = (event) => {
    moveTo({ row: turned(event.offsetY / scale), column: event.offsetX / scale });
  };
}
