// The keyboard. The help is made from this table.

import { chooseCluster, chooseNothing, choosePlace, startSuggestions, step } from "./choosing.js";
import { byId } from "./dom.js";
import { removeChosen, skip, undo, useClass } from "./labelling.js";
import { clickAt } from "./pointer.js";
import { app, shownLayer, update } from "./store.js";
import { isInScene, isInView, moveTo, pan, size, wholeView, zoom } from "./view.js";
import { unlight } from "./widgets.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const toggle = (name) => () => update({ [name]: !app[name] });

/** How it is written, what it does, the keys, the action, and whether holding it down repeats. */
export const SHORTCUTS = {
  Labelling: [
    ["1 … 9, 0", "Give that class, or label with it by clicking", [..."1234567890"], useKey],
    ["N", "Type a new class", ["n"], () => byId("new-class").focus()],
    ["S", "Suggest places, or skip this one", ["s"], () => app.round ? skip() : startSuggestions()],
    ["K", "Go through the clusters", ["k"], firstCluster],
    [
      "[ ]",
      "The last or next place, cluster or label",
      ["[", "]"],
      (k) => step(k === "[" ? -1 : 1),
    ],
    ["Delete", "Delete the label", ["Delete", "Backspace"], removeChosen],
    ["Z", "Undo", ["z"], undo],
    ["Esc", "Leave what is chosen", ["Escape"], chooseNothing],
    ["E", "Export", ["e"], () => update({ dialog: { kind: "export" } })],
  ],
  Looking: [
    ["Arrows", "Move the scene; with Shift, the chosen pixel", Object.keys(ARROWS), move, true],
    ["+ −", "Zoom", ["+", "=", "-"], (key) => zoom(key === "-" ? 0.5 : 2), true],
    ["F", "The whole scene", ["f"], () => moveTo(wholeView())],
    ["Enter", "Choose the pixel in the middle", ["Enter"], chooseMiddle],
    ["H", "Hide or show the map", ["h"], toggle("isHidden")],
    ["C", "Clusters or classes", ["c"], switchLayer],
    ["D", "Where the map is in doubt", ["d"], toggle("showsDoubt")],
    ["P", "Patterns, to tell classes without colour", ["p"], toggle("hasPatterns")],
    ["?", "This list", ["?"], () => update({ dialog: { kind: "help" } })],
  ],
};

export function onKey(event) {
  const { target, ctrlKey, metaKey, altKey } = event;
  // On many keyboards the digits need Shift, and the brackets AltGr.
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const isBrowsers = (ctrlKey !== altKey || metaKey) && !["z", "[", "]"].includes(key);
  if (!app.view || app.dialog || isBrowsers || (metaKey && key !== "z")) return;
  if (target.matches("input[type=text]")) {
    if (key === "Escape") target.blur();
    if (key !== "Escape" || target.value) return;
  }
  if (key in ARROWS && target.matches("input, select")) return;
  if (key === "Enter" && !target.matches("body, #stage")) return;
  const [, , , action, repeats] = Object.values(SHORTCUTS).flat().find((s) => s[2].includes(key)) ??
    [];
  if (!action) return;
  event.preventDefault();
  unlight();
  if (repeats || !event.repeat) action(key, event);
}

function useKey(digit) {
  const chosen = app.server.classes.find((each) => each.key === (Number(digit) || 10));
  if (chosen) useClass(chosen.name);
}

function firstCluster() {
  const { clusters } = app.server;
  if (clusters.length) chooseCluster(clusters.find((each) => each.name === null) ?? clusters[0]);
}

function chooseMiddle() {
  clickAt(size.width / 2, size.height / 2);
}

function switchLayer() {
  update({ layer: shownLayer() === "classes" ? "clusters" : null });
}

function move(key, { shiftKey }) {
  const [across, down] = ARROWS[key];
  if (!shiftKey) return pan(80 * across, 80 * down);
  if (!app.place) return pan(8 * across, 8 * down);
  const place = [app.place[0] + (app.scene.isUpsideDown ? -down : down), app.place[1] + across];
  if (!isInScene(place)) return;
  choosePlace(place);
  if (!isInView(place)) moveTo({ row: place[0], column: place[1] });
}
