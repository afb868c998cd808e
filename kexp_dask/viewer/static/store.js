// What the page knows: the server's state, and what this tab is looking at.

export const app = {
  scene: null, // the server's facts that never change
  server: null, // its state
  isLost: false,
  view: null, // the row and column in the middle, and the scale
  bands: null,
  choosesBands: false,
  layer: null, // "clusters" or "classes"; by default the latter, once there is a map
  showsDoubt: false,
  opacity: 0.55,
  isHidden: false,
  hasPatterns: false,
  place: null, // the chosen [row, column]
  cluster: null, // or the chosen cluster's number
  round: null, // the suggested places, and the index of the one that is shown
  brush: null, // the class that a click gives
  lit: null, // the key of the class that is being pointed at in the panel
  pointed: "", // the name of what lies under the pointer
  message: null,
  dialog: null,
};

const KEPT = ["view", "bands", "choosesBands", "opacity", "hasPatterns", "place", "round"];
const listeners = [];
let isDue = false;

export function update(changes = {}) {
  Object.assign(app, changes);
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    if (app.server) { for (const listener of listeners) listener(); }
  });
}

export const onUpdate = (listener) => listeners.push(listener);

/** This tab's name. It is stored only during a reload, so that a duplicated tab gets its own. */
export const tab = restore() ?? crypto.randomUUID();

function restore() {
  try {
    const { tab, ...kept } = JSON.parse(sessionStorage.getItem(location.pathname)) ?? {};
    sessionStorage.removeItem(location.pathname);
    Object.assign(app, kept);
    addEventListener("pagehide", keep);
    return tab;
  } catch {
    return null; // A notebook's frame may have no storage.
  }
}

function keep() {
  const kept = Object.fromEntries(KEPT.map((name) => [name, app[name]]));
  sessionStorage.setItem(location.pathname, JSON.stringify({ ...kept, tab }));
}

export const isAt = (place) => (other) => other[0] === place[0] && other[1] === place[1];
export const classNamed = (name) => app.server.classes.find((each) => each.name === name);
export const chosenCluster = () => app.server.clusters.find((each) => each.number === app.cluster);

/** [row, column, its class or null if it was skipped, the cluster that it comes from or null] */
export const labelAt = (place) => app.server.labels.find(isAt(place));

/** "clusters", "classes", or null while there is neither. */
export function shownLayer() {
  const { map, clusters } = app.server;
  const wanted = chosenCluster() ? "clusters" : app.lit ? "classes" : app.layer;
  if (map && (wanted !== "clusters" || !clusters.length)) return "classes";
  return clusters.length ? "clusters" : null;
}

export const hasDoubt = () => shownLayer() === "classes" || app.server.clustersHaveDoubt;
export const isDoubtShown = () => app.showsDoubt && hasDoubt() && !app.lit && !chosenCluster();

/** A cluster that has been named takes its class's colour and pattern. */
export function lookOf(cluster) {
  const named = classNamed(cluster.name);
  return named ?? { color: cluster.color, key: app.server.clusters.indexOf(cluster) + 1 };
}
