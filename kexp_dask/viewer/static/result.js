// The foot of the panel: how good the map is, and the way out.

import { goTo } from "./choosing.js";
import { h } from "./dom.js";
import { counted, percent } from "./format.js";
import { app, isAt, update } from "./store.js";
import { button } from "./widgets.js";

export function result() {
  const { map, labels, isLearning, export: job } = app.server;
  const isExporting = job?.status === "running";
  const exporting = { shortcut: "E", id: "export", disabled: !map && !isExporting };
  const saved = `${labels.length ? "Saved" : "Labels will be saved"} in ${app.scene.labelsFile}`;
  return [
    h(
      "div.line",
      null,
      h("div.accuracy", { "aria-busy": isLearning, title: map?.notes.join("\n\n") }, accuracy()),
      button(
        { running: "Exporting…", failed: "Export failed" }[job?.status] ?? "Export",
        () => update({ dialog: { kind: "export" } }),
        exporting,
      ),
    ),
    map?.doubted.length > 0 && doubted(map.doubted),
    h("small.saved", { title: saved }, saved),
  ];
}

function accuracy() {
  const { map, labels } = app.server;
  const nJudged = labels.filter(([, , name, cluster]) => name !== null && cluster === null).length;
  const line = (figure, note) => [
    h("p", null, "Held-out accuracy ", h("strong", null, figure)),
    h("small", null, note),
  ];
  if (!map) return line("–", "There is no map yet.");
  if (map.accuracy === null) {
    return line(
      "–",
      nJudged ? "It needs two single labels of a class." : "Label single places to get one.",
    );
  }
  return line(percent(map.accuracy), `A guide, from ${counted(nJudged, "single label")}.`);
}

function doubted(places) {
  const at = app.place ? places.findIndex(isAt(app.place)) : -1;
  const check = () => goTo(places[(at + 1) % places.length].slice(0, 2));
  const verb = places.length === 1 ? "disagrees" : "disagree";
  return button(`Check ${counted(places.length, "label")} that ${verb} with the rest`, check, {
    kind: "link",
  });
}
