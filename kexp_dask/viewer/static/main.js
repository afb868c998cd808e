// Starting the page, and drawing all of it whenever anything changes.

import { showSuggestion, suggestAhead } from "./choosing.js";
import { classList } from "./classes.js";
import { clusterCard, overview } from "./clusters.js";
import { corners } from "./corners.js";
import { drawDialog } from "./dialog.js";
import { byId, fill } from "./dom.js";
import { announceExport } from "./exporting.js";
import { onKey } from "./keys.js";
import { notices } from "./notices.js";
import { pixelCard } from "./pixel.js";
import { followPointer, namePointed } from "./pointer.js";
import { result } from "./result.js";
import { connect } from "./server.js";
import { drawStage, isLoading } from "./stage.js";
import { app, chosenCluster, classNamed, onUpdate, update } from "./store.js";
import { toolbar } from "./toolbar.js";
import { measure, middleView, wholeView } from "./view.js";

// The view that the page chose itself. It is free to choose again until the user moves it.
let opening = null;
let hasStarted = false;

/** A large scene takes long to read, so meanwhile its middle is shown. */
function openView() {
  const isUntouched = app.view === opening && !app.place;
  if (!isUntouched && app.view) return;
  const isRead = app.scene.stride === 1 || app.server.picture === "whole";
  app.view = opening = isRead ? wholeView() : middleView();
}

function subject() {
  if (app.place || app.round) return pixelCard();
  return chosenCluster() ? clusterCard(chosenCluster()) : overview();
}

function start() {
  hasStarted = true;
  app.bands ??= app.scene.usualBands;
  document.title = `${app.scene.title} · kexp view`;
  // It was reloaded while the next places were being chosen.
  if (app.round && !app.place) showSuggestion(app.round.index);
}

onUpdate(() => {
  if (!classNamed(app.brush)) app.brush = null;
  if (!hasStarted) start();
  openView();
  drawStage();
  namePointed();
  announceExport();
  if (!isLoading) suggestAhead();
  const parts = { toolbar, corners, notices, subject, classes: classList, result };
  for (const [id, part] of Object.entries(parts)) fill(byId(id), part());
  drawDialog(byId("dialog"));
  byId("panel").inert = app.isLost;
  byId("stage").classList.toggle("painting", app.brush !== null);
});

const stage = byId("stage");
new ResizeObserver(() => {
  measure();
  update();
}).observe(stage);
stage.onfocus = stage.onblur = () => update();
measure();
followPointer(stage);
addEventListener("keydown", onKey);
connect();
