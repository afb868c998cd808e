// The one dialog, and the help that it may hold.

import { classDialog } from "./classes.js";
import { fill, h } from "./dom.js";
import { exportDialog } from "./exporting.js";
import { SHORTCUTS } from "./keys.js";
import { app, update } from "./store.js";
import { iconButton } from "./widgets.js";

const KINDS = { class: classDialog, export: exportDialog, help };
const close = () => update({ dialog: null });

export function drawDialog(element) {
  if (app.isLost) app.dialog = null;
  if (!app.dialog) {
    if (element.open) element.close();
    return fill(element);
  }
  const [title, ...content] = KINDS[app.dialog.kind](app.dialog, close);
  const header = [
    h("h2", { id: "dialog-title" }, title),
    iconButton("close", "Close (Esc)", close),
  ];
  fill(element, h("header", null, header), content);
  element.className = app.dialog.kind;
  element.oncancel = close;
  element.onclose = () => element.open || close();
  if (!element.open) element.showModal();
}

function help() {
  const line = ([keys, what]) => [h("dt", null, h("kbd", null, keys)), h("dd", null, what)];
  const column = ([title, lines]) => {
    return h("div", null, h("h3", null, title), h("dl", null, lines.map(line)));
  };
  return [
    "From a scene to a named map",
    h(
      "ol",
      null,
      h("li", null, "Name the clusters that you recognise, or label the suggested places."),
      h("li", null, "Where the map is wrong, click a pixel and give it its class."),
      h("li", null, "Export. Each label is saved at once, so you can stop at any time."),
    ),
    h("div.columns", null, Object.entries(SHORTCUTS).map(column)),
  ];
}
