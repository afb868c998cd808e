// The top of the panel while something is chosen.

import { chooseNothing, step } from "./choosing.js";
import { h } from "./dom.js";
import { iconButton } from "./widgets.js";

/** `series` is what the arrows go through, if anything. */
export function heading(title, detail, series) {
  return h(
    "header.heading",
    null,
    h("div", { "aria-live": "polite" }, h("h2", { title }, title), h("small", null, detail)),
    series && [
      iconButton("back", `The ${series} before ([)`, () => step(-1)),
      iconButton("next", `The next ${series} (])`, () => step(1)),
    ],
    iconButton("close", "Back to the clusters (Esc)", chooseNothing),
  );
}
