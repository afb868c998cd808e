// The panel for a pixel that was clicked or suggested.

import { chip } from "./chip.js";
import { chooseNothing } from "./choosing.js";
import { h } from "./dom.js";
import { coordinates, percent, whole } from "./format.js";
import { heading } from "./heading.js";
import { removeChosen, skip } from "./labelling.js";
import { standingQuestion } from "./server.js";
import { spectrum } from "./spectrum.js";
import { app, isAt, labelAt } from "./store.js";
import { button } from "./widgets.js";

const pixel = standingQuestion("pixel");

export function pixelCard() {
  const { place, round, server } = app;
  const found = place && pixel({ at: place }, [server.map?.version, server.clusters.length]);
  const facts = found?.isCurrent ? found.answer : null, label = place && labelAt(place);
  const where = place && `Row ${whole(place[0])}, column ${whole(place[1])}`;
  return [
    round
      ? heading(`Suggested place ${round.index + 1}`, where ?? "Choosing the next places…", "place")
      : heading(where, facts && coordinates(facts.place), label && "label"),
    h("div.pair", null, place && [chip(place, 10, 152, true), chip(place, 60, 152, true)]),
    spectrum(facts?.values ?? []),
    found?.isCurrent && found.error && h("p.problem", null, found.error.message),
    !round && h("p.facts", null, facts ? onTheMap(facts) : "Reading…"),
    h(
      "div.verdict",
      null,
      h("p", null, label ? verdict(label) : round && "What is the marked pixel?"),
      label && button("Delete", removeChosen),
      round && [
        !label && button("Skip", skip, { shortcut: "S", title: "If you cannot tell" }),
        button("Done", chooseNothing, { shortcut: "Esc" }),
      ],
    ),
  ];
}

function onTheMap({ hasData, memberships, cluster }) {
  if (!hasData) return "It has no data, as under a cloud or outside a mask.";
  const title = app.server.clusters.find((each) => each.number === cluster)?.title;
  const [name, share] = memberships[0] ?? [];
  return [
    name && ["Mapped as ", h("strong", null, name), `, ${percent(share)} sure. `],
    title && (app.scene.hasModel ? `The model: ${title}.` : `It is in cluster ${cluster}.`),
  ];
}

function verdict(label) {
  const [, , name, cluster] = label;
  if (name === null) return "You skipped it.";
  const [, , doubted, other] = app.server.map?.doubted.find(isAt(label)) ?? [];
  return [
    "Labelled ",
    h("strong", null, name),
    cluster === null ? "." : `, with cluster ${cluster}.`,
    doubted === name && h("span.caution", null, ` The other labels take it for ${other}.`),
  ];
}
