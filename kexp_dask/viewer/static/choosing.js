// What is chosen: a pixel, a cluster, or one suggested place after another.

import { byId } from "./dom.js";
import { complain, tell } from "./messages.js";
import { actionsDone, ask, nUnanswered } from "./server.js";
import { app, chosenCluster, isAt, labelAt, update } from "./store.js";
import { closeView, isInView, moveTo } from "./view.js";
import { unlight } from "./widgets.js";

function choose(subject) {
  unlight();
  update({ place: null, cluster: null, round: null, brush: null, ...subject });
  // With no class yet, the only answer is to type one.
  if (!app.server.classes.length && (app.cluster !== null || app.round)) byId("new-class")?.focus();
}

export const choosePlace = (place) => choose({ place });
export const chooseCluster = ({ number }) => choose({ cluster: number });

export function chooseBrush(name) {
  choose({ brush: app.brush === name ? null : name });
}

/** After the suggestions, the view is again the one from before them. */
export function chooseNothing() {
  if (app.round) moveTo(app.round.from);
  choose({});
}

export function goTo(place) {
  const index = app.round?.places.findIndex(isAt(place)) ?? -1;
  if (index >= 0) return showSuggestion(index);
  choosePlace(place);
  if (!isInView(place) || app.view.scale < 2) moveTo(closeView(place));
}

/** To the next or the last of whatever is chosen: suggestions, clusters, or else labels. */
export function step(by) {
  const { clusters, labels } = app.server;
  const among = (items, index) =>
    items.at((index < 0 ? Math.min(by, 0) : index + by) % items.length);
  if (app.round) {
    if (app.place && app.round.index + by >= 0) showSuggestion(app.round.index + by);
  } else if (chosenCluster()) chooseCluster(among(clusters, clusters.indexOf(chosenCluster())));
  else if (labels.length) {
    goTo(among(labels, app.place ? labels.findIndex(isAt(app.place)) : -1).slice(0, 2));
  }
}

export function startSuggestions() {
  if (!app.server.isReady) return tell("Suggestions come once the scene has been prepared.");
  app.round = { places: [], index: 0, from: app.view };
  showSuggestion(0);
}

/** The next that has no label, as it may have got in another tab. */
export function nextSuggestion() {
  const { places, index } = app.round;
  const next = places.findIndex((place, n) => n > index && !labelAt(place));
  showSuggestion(next < 0 ? places.length : next);
}

export async function showSuggestion(index) {
  const round = { ...app.round, index }, place = round.places[index] ?? null;
  choose({ round, place });
  if (place) return moveTo(closeView(place));
  try {
    await actionsDone();
    const { places } = await ask("suggestions");
    if (app.round !== round) return;
    if (!places.length) throw new Error("No place is left to suggest.");
    // Places that were passed over may come again.
    const earlier = round.places.filter((each) => !places.some(isAt(each)));
    app.round = { ...round, places: [...earlier, ...places] };
    showSuggestion(earlier.length);
  } catch (error) {
    if (app.round === round) chooseNothing();
    complain(error);
  }
}

let lookedBeyond = null;

/** While the user looks at the last place, so that its answer need not wait for the next ones. */
export async function suggestAhead() {
  const { round, place, server } = app;
  const isLast = round && place && round.index === round.places.length - 1;
  if (!isLast || round === lookedBeyond || nUnanswered || server.isLearning) return;
  lookedBeyond = round;
  // After a failure they are asked for again, when they are needed.
  const { places } = await ask("suggestions").catch(() => ({ places: [] }));
  const more = places.filter((each) => !round.places.some(isAt(each)));
  if (app.round !== round || !more.length) return;
  update({ round: { ...round, places: [...round.places, ...more] } });
}
