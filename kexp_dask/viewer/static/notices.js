// Waiting, warnings and errors, in words over the scene.

import { chooseNothing } from "./choosing.js";
import { h } from "./dom.js";
import { counted, sentence } from "./format.js";
import { attempt } from "./labelling.js";
import { layers } from "./layers.js";
import { app, classNamed, shownLayer, update } from "./store.js";
import { button, iconButton, progress, swatch } from "./widgets.js";

const dismissed = new Set();

export function notices() {
  if (app.isLost) return lost();
  const { preparing, warnings, errors, map } = app.server;
  const failure = layers.picture.error ?? layers[shownLayer()]?.error;
  const unusable = map?.unusable.length
    ? [`The map leaves out ${counted(map.unusable.length, "label")} where the scene has no data.`]
    : [];
  return [
    preparing.status === "running" && waiting(preparing),
    preparing.status === "failed"
      ? error(
        `This failed while ${preparing.stage}. ${preparing.error}`,
        button("Try again", () => attempt("prepare_again")),
      )
      : failure && error(`Part of the view cannot be drawn. ${failure.message}`),
    errors.map((text) => error(text)),
    [...warnings, ...unusable].filter((text) => !dismissed.has(text)).slice(0, 2).map(warning),
    classNamed(app.brush) && brush(classNamed(app.brush)),
    app.message && message(app.message),
  ];
}

function lost() {
  return error([
    h("strong", null, "The server has stopped. "),
    `Your labels are safe in ${app.scene.labelsFile}. `,
    "Start it again in the same way, and open the new address that it prints.",
  ]);
}

function waiting({ stage, share }) {
  const note = h("small", null, "The very first run also compiles, for up to a minute.");
  const bar = h("span.bar", { "aria-hidden": true }, progress(share));
  return h("div.waiting.notice", null, h("span", null, `${sentence(stage)}…`, note), bar);
}

function error(text, ...more) {
  return h("div.error.notice", { role: "alert" }, h("span", null, text), more);
}

function warning(text) {
  const dismiss = iconButton("close", "Dismiss", () => dismissed.add(text) && update());
  return h("div.warning.notice", null, h("span", null, text), dismiss);
}

function brush(chosen) {
  const text = h("span", null, "Each click labels a pixel as ", h("strong", null, chosen.name));
  const stop = button("Stop", chooseNothing, { shortcut: "Esc" });
  return h("div.brush.notice", null, swatch(chosen, chosen.key), text, stop);
}

function message({ text, isError }) {
  if (!isError) return h("div.done.notice", null, text);
  return error(text, iconButton("close", "Dismiss", () => update({ message: null })));
}
