// The panel while nothing is chosen: what to do next, and the clusters. And one cluster.

import { chip } from "./chip.js";
import { chooseCluster, goTo, startSuggestions } from "./choosing.js";
import { h } from "./dom.js";
import { counted, percent } from "./format.js";
import { heading } from "./heading.js";
import { removeChosen } from "./labelling.js";
import { standingQuestion } from "./server.js";
import { sparkline, spectrum } from "./spectrum.js";
import { app, lookOf } from "./store.js";
import { button, swatch } from "./widgets.js";

const swatches = standingQuestion("swatches");

export function overview() {
  const { clusters, isReady, preparing } = app.server;
  const suggest = { shortcut: "S", kind: "primary", id: "suggest", disabled: !isReady };
  const isWaiting = !clusters.length && preparing.status === "running";
  return [
    h(
      "div.guide",
      null,
      h("p", null, advice()),
      button(
        isReady ? "Suggest places to label" : "Suggestions: not ready yet",
        startSuggestions,
        suggest,
      ),
    ),
    h("h2", null, app.scene.hasModel ? "The model’s map" : "Clusters"),
    isWaiting && h("p.empty", null, "They come once the scene has been read."),
    h("ul.clusters", null, clusters.map(row)),
  ];
}

function advice() {
  const { classes, clusters, map, preparing, isReady } = app.server;
  const nUsed = classes.filter((each) => each.nLabels).length;
  const say = (lead, rest) => [h("strong", null, lead), " ", rest];
  if (map) {
    return say("Improve the map.", "Label where it is wrong or in doubt, and then export it.");
  }
  if (preparing.status === "failed") return say("There is no map.", "Any labels are saved.");
  if (nUsed > 1 && !isReady) return say("Your labels are saved.", "Their map is on its way.");
  if (nUsed) return say("Label a second class,", "and the map is drawn.");
  if (!clusters.length) {
    return say("Look around.", "Drag and scroll, or click a pixel to label it.");
  }
  return say("Say what you see.", "Choose a cluster and name it, or label some places one by one.");
}

function colorInScene(cluster) {
  const at = 4 * app.server.clusters.indexOf(cluster);
  const [red, green, blue, alpha] = swatches({ bands: app.bands }).answer?.slice(at, at + 4) ?? [];
  const color = alpha ? `rgb(${red} ${green} ${blue})` : "transparent";
  return h("span.tint", { "--color": color, title: "Its colour in the scene" });
}

function row(cluster) {
  const { title, name, share, places, quartiles } = cluster;
  return h(
    "li",
    null,
    h(
      "button.row",
      { type: "button", onclick: () => chooseCluster(cluster) },
      swatch(lookOf(cluster)),
      h(
        "span.words",
        null,
        h("span.name", { title }, name ?? title),
        h("small", null, percent(share)),
      ),
      sparkline(quartiles[1]),
      h("span.chips", null, colorInScene(cluster), places.slice(0, 3).map((p) => chip(p, 12, 34))),
    ),
  );
}

export function clusterCard(cluster) {
  const { title, name, share, places, quartiles: [lower, median, upper] } = cluster;
  const visit = (place, n) => {
    const more = { kind: "picture", "aria-label": `Go to typical place ${n + 1}` };
    return button(chip(place, 20, 102, true), () => goTo(place), more);
  };
  const typical = `these ${counted(places.length, "typical place")}`;
  return [
    heading(title, [colorInScene(cluster), `${percent(share)} of the scene`], "cluster"),
    places.length > 0 && h("div.gallery", null, places.map(visit)),
    spectrum(median, lower, upper),
    h(
      "div.verdict",
      null,
      name === null
        ? h("p.quiet", null, `Naming it labels ${typical}. If they differ, leave it.`)
        : [h("p", null, "Named ", h("strong", null, name)), button("Remove name", removeChosen)],
    ),
  ];
}
