// Small parts that several places use.

import { inkFor } from "./canvas.js";
import { h } from "./dom.js";
import { patternOf } from "./overlay.js";
import { app, update } from "./store.js";

const LIGHT_MS = 350;
const ICONS = {
  close: "M4 4l8 8M12 4l-8 8",
  back: "M10 3L5 8l5 5",
  next: "M6 3l5 5-5 5",
  plus: "M8 3v10M3 8h10",
  minus: "M3 8h10",
  whole: "M2 6V2h4M10 2h4v4M14 10v4h-4M6 14H2v-4",
  edit: "M3 13l.7-3L11 2.7 13.3 5 6 12.3zM9.5 4.2l2.3 2.3",
  help: "M5.5 6a2.5 2.5 0 1 1 3.7 2.2c-.8.4-1.2.9-1.2 1.8M8 12.7v.1",
};
let lighting = null;

export const key = (text) => h("kbd", { "aria-hidden": true }, text);

export function button(text, onclick, { shortcut, kind = "plain", ...more } = {}) {
  const properties = { type: "button", onclick, "aria-keyshortcuts": shortcut, ...more };
  return h(`button.${kind}`, properties, text, shortcut && key(shortcut));
}

export function iconButton(icon, title, onclick, more) {
  const picture = h("svg", { viewBox: "0 0 16 16" }, h("path", { d: ICONS[icon] }));
  return h(
    "button.icon",
    { type: "button", title, "aria-label": title, onclick, ...more },
    picture,
  );
}

export function swatch({ color, key }, text) {
  const look = { "--color": color, "--ink": inkFor(color), "data-pattern": patternOf(key) };
  return h("span.swatch", { ...look, "aria-hidden": true }, h("b", null, text));
}

/** With no share, it shows only that something is going on. */
export function progress(share) {
  const value = share === null ? null : Math.round(100 * share);
  return h("span.progress", { role: "progressbar", "aria-valuenow": value, "--share": share ?? 0 });
}

/** Handlers by which an element lights up a class, while it is pointed at. */
export function lights(key) {
  const light = () => {
    clearTimeout(lighting);
    lighting = setTimeout(() => update({ lit: key }), app.lit ? 0 : LIGHT_MS);
  };
  const leave = () => {
    clearTimeout(lighting);
    lighting = setTimeout(unlight, 60); // The pointer may be on its way to the next one.
  };
  return {
    // Not on entering, which happens too when the list moves under a resting pointer.
    onpointermove: (event) => (event.movementX || event.movementY) && light(),
    onpointerleave: leave,
    onfocus: (event) => event.target.matches(":focus-visible") && light(),
    onblur: leave,
  };
}

export function unlight() {
  clearTimeout(lighting);
  if (app.lit) update({ lit: null });
}
