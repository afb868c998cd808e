// Giving classes to what is chosen, and taking them back.

import { chooseBrush, chooseCluster, chooseNothing, goTo, nextSuggestion } from "./choosing.js";
import { complain, tell } from "./messages.js";
import { act } from "./server.js";
import { app, chosenCluster, labelAt } from "./store.js";
import { unlight } from "./widgets.js";

/** Whether it was done. */
export async function attempt(action, given, done) {
  try {
    await act(action, given);
    if (done) tell(done);
    return true;
  } catch (error) {
    complain(error);
    return false;
  }
}

/** What a class's key or button does: it depends on what is chosen. The class may be a new one. */
export async function useClass(name) {
  unlight();
  if (chosenCluster()) return await nameCluster(chosenCluster(), name);
  if (app.place) return await answer("label", { name }, `Labelled as ${name}`);
  if (app.round) return false; // Its places are being chosen.
  if (app.server.classes.some((each) => each.name === name)) chooseBrush(name);
  else return await attempt("add_class", { name }, `Added ${name}`);
  return true;
}

export const skip = () => app.place && answer("skip", {}, "Skipped");

/** The next suggestion comes at once, so that a quick second key is meant for that. */
async function answer(action, given, done) {
  const place = app.place, [row, column] = place, isSuggested = app.round !== null;
  const saving = attempt(action, { row, column, ...given }, done);
  if (isSuggested) nextSuggestion();
  const isSaved = await saving;
  if (isSuggested && !isSaved) goTo(place);
  return isSaved;
}

export function paint([row, column]) {
  attempt("label", { row, column, name: app.brush }, `Labelled as ${app.brush}`);
}

async function nameCluster(cluster, name) {
  const { clusters } = app.server, { number, title } = cluster;
  const later = clusters.slice(clusters.indexOf(cluster) + 1);
  const next = later.find((each) => each.name === null && each.places.length);
  const saving = attempt("name_cluster", { number, name }, `${title} is named ${name}`);
  if (next && cluster.name === null) chooseCluster(next);
  else chooseNothing();
  const isSaved = await saving;
  if (!isSaved) chooseCluster(cluster);
  return isSaved;
}

export function removeChosen() {
  const cluster = chosenCluster();
  if (cluster?.name) {
    attempt("name_cluster", { number: cluster.number, name: null }, `${cluster.title} has no name`);
  } else if (app.place && labelAt(app.place)) {
    attempt("unlabel", { row: app.place[0], column: app.place[1] }, "Label deleted");
  }
}

export async function undo() {
  try {
    const { title, places } = await act("undo");
    tell(`Undone: ${title}`);
    if (places.length === 1 && (app.round || app.place)) goTo(places[0]);
  } catch (error) {
    complain(error);
  }
}
