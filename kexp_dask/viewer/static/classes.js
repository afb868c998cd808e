// The user's classes, with their areas.

import { h } from "./dom.js";
import { area, counted, percent } from "./format.js";
import { attempt, undo, useClass } from "./labelling.js";
import { app, chosenCluster, labelAt, tab, update } from "./store.js";
import { button, iconButton, lights, swatch } from "./widgets.js";

export function classList() {
  const { classes, undoable } = app.server, last = undoable[`tab ${tab}`];
  const isAsked = Boolean(app.place || app.round || chosenCluster());
  const undoing = { shortcut: "Z", kind: "quiet", disabled: !last, title: last && `Undo: ${last}` };
  const asking = classes.length ? "Or press N for a new class" : "Type its class, such as water";
  return [
    h(
      "header",
      null,
      h("h2", null, isAsked && classes.length ? "Press its number" : "Your classes"),
      h("span.spacer"),
      button("Undo", undo, undoing),
    ),
    h("ul.classes", null, classes.map((each) => row(each, isAsked))),
    h(
      "form",
      { onsubmit: submit },
      h("input", {
        id: "new-class",
        type: "text",
        maxlength: 60,
        autocomplete: "off",
        placeholder: isAsked ? asking : "New class (N)",
        "aria-label": "A new class's name",
        "aria-keyshortcuts": "N",
      }),
      h("button.plain", null, isAsked ? "Label" : "Add"),
    ),
  ];
}

async function submit(event) {
  event.preventDefault();
  const input = event.target.elements[0], name = input.value.trim();
  if (!name) return input.focus();
  input.value = "";
  const saving = useClass(name);
  input.blur(); // The number keys are for the classes again.
  if (!await saving) Object.assign(input, { value: name }).focus();
}

function row(each, isAsked) {
  const { name, key, nLabels, share, km2 } = each, { classes, map } = app.server;
  const total = classes.reduce((sum, other) => sum + other.km2, 0);
  const given = chosenCluster()?.name ?? (app.place && labelAt(app.place)?.[2]) ?? app.brush;
  const about = map?.countingStride > 1 && `Estimated from 1 pixel in ${map.countingStride ** 2}`;
  return h(
    "li",
    null,
    h(
      "button.row",
      {
        type: "button",
        title: isAsked ? `Label it as ${name}` : `Label pixels as ${name} by clicking them`,
        "aria-pressed": given === name,
        "aria-keyshortcuts": key <= 10 && key % 10,
        onclick: () => useClass(name),
        ...share !== null && !isAsked && lights(key),
      },
      swatch(each, key),
      h("span.name", { title: name }, name),
      h("small.count", null, counted(nLabels, "label")),
      h("span.area", { title: about }, km2 !== null && [about && "≈", area(km2, total)]),
      h("span.share", { title: about }, share !== null && percent(share)),
    ),
    iconButton("edit", `Change ${name}`, () => update({ dialog: { kind: "class", ...each } })),
  );
}

export function classDialog({ name, color, nLabels, error }, close) {
  const finish = async (action, given, done) => {
    if (await attempt(action, { name, ...given }, done)) return close();
    update({ dialog: { ...app.dialog, error: app.message.text }, message: null });
  };
  const onsubmit = (event) => {
    event.preventDefault();
    const [picker, text] = event.target.elements;
    finish("change_class", { new_name: text.value, color: picker.value });
  };
  const remove = () => finish("remove_class", {}, `Deleted ${name}. Z undoes that.`);
  const naming = {
    type: "text",
    value: name,
    maxlength: 60,
    autofocus: true,
    "aria-label": "Name",
  };
  return [
    "Change a class",
    h(
      "form",
      { onsubmit },
      h(
        "div.line",
        null,
        h("input", { type: "color", value: color, "aria-label": "Colour" }),
        h("input", naming),
      ),
      error && h("p.problem", { role: "alert" }, error),
      h(
        "div.buttons",
        null,
        button(nLabels ? `Delete it and its ${counted(nLabels, "label")}` : "Delete it", remove),
        h("span.spacer"),
        h("button.primary", null, "Save"),
      ),
    ),
  ];
}
