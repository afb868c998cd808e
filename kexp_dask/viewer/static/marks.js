// The labels and the chosen pixel, over the map.

import { contextOf, inkFor, strokeBoldly } from "./canvas.js";
import { app, chosenCluster, classNamed, isAt } from "./store.js";
import { size, toScreen } from "./view.js";

const RADIUS = 8, SMALL_RADIUS = 3.5;

const centreOf = ([row, column]) => toScreen(row + 0.5, column + 0.5);

export function drawMarks(canvas) {
  const context = contextOf(canvas, size);
  Object.assign(context, { font: "600 11px system-ui", textAlign: "center" });
  for (const label of shownLabels()) {
    if (!(app.place && isAt(app.place)(label))) drawLabel(context, label);
  }
  for (const place of app.isHidden ? [] : chosenCluster()?.places ?? []) {
    strokeBoldly(context, circle(...centreOf(place), RADIUS));
  }
  if (app.place) drawSight(context, ...centreOf(app.place), Math.max(app.view.scale, 6) / 2);
  else if (canvas.parentElement.matches(":focus-visible")) {
    drawSight(context, size.width / 2, size.height / 2, 0);
  }
}

/** The place of a label whose mark is at this point of the screen. */
export function labelUnder(x, y) {
  const distance = (label) => Math.hypot(centreOf(label)[0] - x, centreOf(label)[1] - y);
  const near = shownLabels().filter((label) => distance(label) <= RADIUS);
  return near.sort((a, b) => distance(a) - distance(b))[0]?.slice(0, 2);
}

function shownLabels() {
  return app.isHidden || chosenCluster() ? [] : app.server.labels;
}

function circle(x, y, radius) {
  const path = new Path2D();
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

/** With its class's key. One that comes from a cluster is a dot, and a skipped place a cross. */
function drawLabel(context, label) {
  const [x, y] = centreOf(label), [, , name, cluster] = label;
  if (name === null) {
    strokeBoldly(context, new Path2D(`M${x - 3} ${y - 3}l6 6m0 -6l-6 6`), 1);
    return;
  }
  const { color, key } = classNamed(name);
  const path = circle(x, y, cluster === null ? RADIUS : SMALL_RADIUS);
  strokeBoldly(context, path, 2);
  Object.assign(context, { fillStyle: color }).fill(path);
  if (cluster === null) {
    Object.assign(context, { fillStyle: inkFor(color) }).fillText(key, x, y + 4);
  }
}

export function drawSight(context, x, y, half, length = 10) {
  const path = new Path2D();
  if (half) path.rect(x - half - 1, y - half - 1, 2 * half + 2, 2 * half + 2);
  for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    path.moveTo(x + across * (half + 6), y + down * (half + 6));
    path.lineTo(x + across * (half + 6 + length), y + down * (half + 6 + length));
  }
  strokeBoldly(context, path);
}
