// Saying what has just happened.

import { app, update } from "./store.js";

const SHOWN_MS = 4000;

export function tell(text) {
  const message = { text };
  update({ message });
  setTimeout(() => app.message === message && update({ message: null }), SHOWN_MS);
}

/** It stays until it is dismissed, or something else happens. */
export function complain(error) {
  update({ message: { text: error.message, isError: true } });
}
