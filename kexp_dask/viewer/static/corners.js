// What lies in the corners of the scene: the zoom, the scale, and keys to the map.

import { h } from "./dom.js";
import { counted, length } from "./format.js";
import { isLoading } from "./stage.js";
import { app, isDoubtShown } from "./store.js";
import { moveTo, wholeView, zoom } from "./view.js";
import { iconButton } from "./widgets.js";

const LONGEST_BAR = 110;

export function corners() {
  return [
    h(
      "div.zoom",
      null,
      iconButton("plus", "Zoom in (+)", () => zoom(2)),
      iconButton("minus", "Zoom out (−)", () => zoom(0.5)),
      iconButton("whole", "The whole scene (F)", () => moveTo(wholeView())),
    ),
    h(
      "div.captions",
      null,
      scaleBar(),
      isDoubtShown() && !app.isHidden && h("span.ramp", null, "Sure", h("i"), "In doubt"),
      app.pointed !== "" && h("span.pointed", null, app.pointed),
      isLoading && !app.isLost && h("span.loading", null, "Drawing…"),
    ),
  ];
}

function scaleBar() {
  const { metres } = app.scene, perUnit = app.view.scale / (metres ?? 1);
  const power = 10 ** Math.floor(Math.log10(LONGEST_BAR / perUnit));
  const span = power * ([5, 2].find((n) => n * power * perUnit <= LONGEST_BAR) ?? 1);
  const text = metres ? length(span) : counted(span, "pixel");
  return h("span.scale", null, h("i", { "--length": `${span * perUnit}px` }), text);
}
