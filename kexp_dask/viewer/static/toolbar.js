// Choosing the picture, and what lies over it.

import { chooseNothing } from "./choosing.js";
import { h } from "./dom.js";
import { app, chosenCluster, hasDoubt, shownLayer, update } from "./store.js";
import { button, iconButton } from "./widgets.js";

const OWN = "Choose bands…";

export function toolbar() {
  const { title, dates } = app.scene, date = shownDate();
  const look = Object.keys(date.looks).find((name) => `${date.looks[name]}` === `${app.bands}`);
  const hasOwn = app.choosesBands || !look;
  const chooseLook = (name) => {
    update({ choosesBands: name === OWN, bands: date.looks[name] ?? app.bands });
  };
  const looks = [...Object.keys(date.looks), OWN];
  return [
    h("h1", { title }, title),
    menu("Picture", looks, looks.indexOf(hasOwn ? OWN : look), (n) => chooseLook(looks[n])),
    dates.length > 1 && menu("Date", dates.map((e) => e.name), dates.indexOf(date), chooseDate),
    hasOwn && h("div.bands", null, ["Red", "Green", "Blue"].map(bandMenu)),
    h("span.spacer"),
    overlayTools(),
    iconButton("help", "Keys and help (?)", () => update({ dialog: { kind: "help" } })),
  ];
}

function shownDate() {
  const { dates } = app.scene;
  return dates.find((each) => app.bands.some((band) => each.bands.includes(band))) ?? dates[0];
}

/** Each band gives way to the same one at that date. */
function chooseDate(index) {
  const { dates } = app.scene;
  const moved = (band) => {
    const own = dates.find((each) => each.bands.includes(band));
    return own ? dates[index].bands[own.bands.indexOf(band)] ?? dates[index].bands[0] : band;
  };
  update({ bands: app.bands.map(moved) });
}

function menu(name, options, index, choose) {
  const onchange = (event) => choose(event.target.selectedIndex);
  const items = options.map((text, n) => h("option", { value: n, selected: n === index }, text));
  return h("select", { id: `menu-${name}`, "aria-label": name, title: name, onchange }, items);
}

function bandMenu(name, channel) {
  const choose = (band) => update({ bands: app.bands.with(channel, band), choosesBands: true });
  return h("label", null, name, menu(name, app.scene.bands, app.bands[channel], choose));
}

function overlayTools() {
  const { map, clusters } = app.server, shown = shownLayer();
  const layer = (name, text, isThere, reason) => {
    const choose = () => {
      if (chosenCluster()) chooseNothing();
      update({ layer: name === "clusters" && map ? name : null, isHidden: false });
    };
    const state = { "aria-pressed": shown === name, disabled: !isThere };
    return button(text, choose, { ...state, title: isThere ? null : reason });
  };
  const toggle = (text, name, shortcut, title, disabled = !shown) => {
    const more = { shortcut, title, disabled, "aria-pressed": app[name] && !disabled };
    return button(text, () => update({ [name]: !app[name] }), { ...more, kind: "quiet" });
  };
  return [
    h(
      "div.segments",
      { role: "group", "aria-label": "The map that is shown" },
      layer("clusters", app.scene.hasModel ? "Model" : "Clusters", clusters.length > 0, "Not yet"),
      layer("classes", "Classes", map !== null, "Label two classes first"),
    ),
    h("input", {
      type: "range",
      min: 0,
      max: 1,
      step: 0.05,
      value: app.opacity,
      title: "The map's opacity",
      "aria-label": "The map's opacity",
      disabled: !shown,
      oninput: (event) => update({ opacity: Number(event.target.value), isHidden: false }),
    }),
    toggle("Hide", "isHidden", "H", "Show the picture alone"),
    toggle("Doubt", "showsDoubt", "D", "Show where the map is unsure", !shown || !hasDoubt()),
    toggle("Patterns", "hasPatterns", "P", "Tell the classes without colour"),
  ];
}
