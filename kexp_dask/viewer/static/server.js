// Talking to the server. Paths are relative, and so carry the token.

import { app, tab, update } from "./store.js";

const RETRY_MS = 2000;
let lastAction = Promise.resolve();
export let nUnanswered = 0;

// The action that is on its way outlives the tab, but those that wait for it would not.
addEventListener("beforeunload", (event) => nUnanswered > 1 && event.preventDefault());

export function connect() {
  const socket = new WebSocket(new URL("api/state", location.href.replace(/^http/, "ws")));
  socket.onmessage = (event) => adopt(JSON.parse(event.data));
  socket.onclose = () => {
    update({ isLost: true });
    setTimeout(connect, RETRY_MS);
  };
}

function adopt({ scene = app.scene, ...state }) {
  const isNewer = state.revision > (app.server?.revision ?? -1);
  update({ scene, isLost: false, server: isNewer ? state : app.server });
}

/** JSON, or else bytes. */
export async function ask(question, query = {}) {
  const response = await request(`api/${question}?${new URLSearchParams(query)}`);
  const isJson = response.headers.get("Content-Type").includes("json");
  return isJson ? response.json() : new Uint8ClampedArray(await response.arrayBuffer());
}

/** Actions reach the server in the order in which they were made. */
export function act(action, given = {}) {
  const body = JSON.stringify({ ...given, tab, seen: app.server.version });
  const done = lastAction.then(async () => {
    const options = { method: "POST", body, keepalive: true };
    const { state, ...result } = await (await request(`api/do/${action}`, options)).json();
    adopt(state);
    return result;
  });
  nUnanswered += 1;
  lastAction = done.catch(() => {}).then(() => nUnanswered -= 1);
  return done;
}

export const actionsDone = () => lastAction;

/** A question that the page asks while it draws: the latest answer, until a new one comes. */
export function standingQuestion(question) {
  let latest = {};
  let asked = null;
  return (query, version = "") => {
    const about = JSON.stringify(query);
    const key = about + version;
    if (key !== asked) {
      asked = key;
      ask(question, query).then((answer) => ({ answer }), (error) => ({ error })).then((found) => {
        if (asked === key) latest = { ...found, about };
        update();
      });
    }
    return { ...latest, isCurrent: latest.about === about };
  };
}

async function request(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  throw Object.assign(new Error(await response.text()), { status: response.status });
}
