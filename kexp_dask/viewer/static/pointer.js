// Dragging, pinching, scrolling and clicking on the scene.

import { choosePlace } from "./choosing.js";
import { paint } from "./labelling.js";
import { labelUnder } from "./marks.js";
import { numberAt } from "./overlay.js";
import { isLoading } from "./stage.js";
import { app, shownLayer, update } from "./store.js";
import { strideOf } from "./tiles.js";
import { isInScene, pan, toScene, zoom } from "./view.js";

const CLICK_SLACK = 4;
const pressed = new Map();
let travel = 0;
let hovered = null;

export function followPointer(stage) {
  stage.onpointerdown = (event) => {
    if (event.button || !app.view) return;
    stage.setPointerCapture(event.pointerId);
    travel = pressed.size ? Infinity : 0;
    pressed.set(event.pointerId, pointOf(event));
  };
  stage.onpointermove = (event) => {
    if (pressed.has(event.pointerId)) drag(event.pointerId, pointOf(event));
    hover(pointOf(event));
  };
  stage.onpointerup = (event) => {
    stage.blur(); // Its frame is for those who reach it with Tab.
    if (pressed.delete(event.pointerId) && travel <= CLICK_SLACK) clickAt(...pointOf(event));
  };
  stage.onpointercancel = (event) => pressed.delete(event.pointerId);
  stage.onpointerleave = () => hover(null);
  stage.addEventListener("wheel", scroll, { passive: false });
}

/** From afar, a click means the pixel that is drawn there. */
export function clickAt(x, y) {
  const stride = strideOf(), place = toScene(x, y).map((at) => Math.floor(at / stride) * stride);
  if (!isInScene(toScene(x, y))) return;
  if (app.brush === null) choosePlace(labelUnder(x, y) ?? place);
  else paint(labelUnder(x, y) ?? place);
}

// The middle of the screen's pixel, as in the overlay.
const pointOf = (event) => [event.offsetX, event.offsetY].map((at) => Math.floor(at) + 0.5);

function hover(point) {
  hovered = point;
  namePointed();
}

/** The map may also change under a pointer that stands still. */
export function namePointed() {
  const pointed = hovered && app.view ? nameAt(...hovered) : "";
  if (pointed !== app.pointed) update({ pointed });
}

function nameAt(x, y) {
  const number = numberAt(x, y), { classes, clusters } = app.server;
  if (!number) return shownLayer() && !isLoading && isInScene(toScene(x, y)) ? "No data" : "";
  if (shownLayer() === "classes") return classes.find((each) => each.key === number)?.name ?? "";
  const cluster = clusters[number - 1];
  return cluster ? [cluster.title, cluster.name].filter(Boolean).join(": ") : "";
}

function drag(id, [x, y]) {
  const [fromX, fromY] = pressed.get(id), other = [...pressed].find(([each]) => each !== id)?.[1];
  pressed.set(id, [x, y]);
  travel += Math.hypot(x - fromX, y - fromY);
  if (other) {
    const before = Math.hypot(fromX - other[0], fromY - other[1]);
    zoom(Math.hypot(x - other[0], y - other[1]) / (before || 1), ...other);
  } else if (travel > CLICK_SLACK) pan(fromX - x, fromY - y);
}

function scroll(event) {
  event.preventDefault();
  // A pinch on a touchpad comes as small steps, with Ctrl.
  const pixels = event.deltaY * (event.deltaMode ? 32 : 1) * (event.ctrlKey ? 4 : 1);
  if (app.view) zoom(2 ** -Math.max(Math.min(pixels / 240, 1), -1), ...pointOf(event));
}
