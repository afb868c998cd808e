// The dialog that writes the full map.

import { h } from "./dom.js";
import { sentence } from "./format.js";
import { complain, tell } from "./messages.js";
import { act, standingQuestion } from "./server.js";
import { app, update } from "./store.js";
import { button, progress } from "./widgets.js";

const command = standingQuestion("command");
const EXISTS = 409;
let name = "map.tif";
let wasRunning = false;

const change = (facts) => app.dialog && update({ dialog: { kind: "export", ...facts } });

export function exportDialog({ error, isCopied }) {
  const { export: job, map, version } = app.server, isRunning = job?.status === "running";
  const found = command({ name }, version), refusal = error ?? (found.isCurrent && found.error);
  const oninput = (event) => {
    name = event.target.value.trim();
    change({});
  };
  const onsubmit = (event) => {
    event.preventDefault();
    start(false);
  };
  const naming = { id: "map-name", type: "text", value: name, oninput, disabled: isRunning };
  const starting = { id: "start", disabled: !map || Boolean(found.error), autofocus: true };
  return [
    "Export the map",
    h(
      "form",
      { onsubmit },
      h("p.quiet", null, "It writes the map at full size, and a model that can map other scenes."),
      h("label.line", null, h("span.folder", null, `${app.scene.folder}/`), h("input", naming)),
      h("div.status", { "aria-live": "polite" }, status(job, refusal)),
      h(
        "div.buttons",
        null,
        h("span.spacer"),
        error?.status === EXISTS && button("Replace", () => start(true)),
        isRunning
          ? button("Cancel", () => act("cancel_export").catch(fail), { disabled: job.isCancelling })
          : h("button.primary", starting, "Export"),
      ),
    ),
    found.answer && sameByCommand(found.answer.command, isCopied),
  ];
}

/** How it ended, if the dialog has been closed meanwhile. */
export function announceExport() {
  const job = app.server.export;
  if (wasRunning && app.dialog?.kind !== "export") {
    if (job.status === "failed") complain(new Error(`The export failed. ${job.error}`));
    if (job.status === "done") tell(`Wrote ${job.files[0]}`);
  }
  wasRunning = job?.status === "running";
}

const fail = (error) => change({ error });

function start(overwrite) {
  act("export", { name, overwrite }).then(() => change({}), fail);
}

function status(job, refusal) {
  const problem = (text) => h("p.problem", null, text);
  if (job?.status === "running") {
    const stage = job.isCancelling ? "cancelling" : job.stage;
    return [h("p", null, `${sentence(stage)}…`), progress(job.share)];
  }
  if (refusal) {
    const advice = refusal.status === EXISTS
      ? " Choose another name, or replace what is there."
      : "";
    return problem(refusal.message + advice);
  }
  if (!app.server.map) return h("p", null, "Label two classes first.");
  if (job?.status === "failed") return problem(`The export failed. ${job.error}`);
  if (job?.status === "cancelled") return h("p", null, "The export was cancelled.");
  return job && [
    h("p.written", null, "Wrote ", h("strong", null, job.files[0]), ` and ${job.files[1]}.`),
    job.isOutdated && h("p.caution", null, "The labels have changed since."),
  ];
}

function sameByCommand(text, isCopied) {
  const { isFile, workingFolder } = app.scene;
  const copy = () =>
    navigator.clipboard.writeText(text).then(() => change({ isCopied: true }), fail);
  return h(
    "div.command",
    null,
    h(
      "header",
      null,
      h("h3", null, isFile ? "This command gives the same map" : "This gives the same map"),
      button(isCopied ? "Copied" : "Copy", copy, { kind: "quiet" }),
    ),
    h("pre", { id: "command", tabindex: 0 }, text),
    h("small", null, `Run it in ${workingFolder}.`),
  );
}
