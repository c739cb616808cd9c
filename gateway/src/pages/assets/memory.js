// What the browser remembers between visits: how far each title has been played, and the viewer's languages.
// No link's token is kept.

import { facts } from "./place.js";

/** @typedef {import("./place.js").Entry} Entry */
/** @typedef {{size: number, seconds: number, duration: number}} Progress */

const MAX_TITLES = 500;
/** A title is not resumed this near its beginning. It counts as watched within this share of its end, or this time. */
const LEAST_SECONDS = 5;
const [CLOSING_SHARE, MOST_CLOSING_SECONDS] = [0.03, 60];

/**
 * Storage may be forbidden or full, as in a frame or a private window. The page then works without it.
 * @param {string} name
 * @returns {any}
 */
export function recall(name) {
  try {
    return JSON.parse(localStorage.getItem(`capstan-${name}`) ?? "null");
  } catch {
    return null;
  }
}

/**
 * @param {string} name
 * @param {unknown} value
 */
export function remember(name, value) {
  try {
    localStorage.setItem(`capstan-${name}`, JSON.stringify(value));
  } catch {
    // See `recall`.
  }
}

/** @returns {Map<string, Progress>} The least recently played first. */
export function allProgress() {
  const stored = recall("progress");
  return new Map(Array.isArray(stored) ? stored.filter(Array.isArray).map(([id, it]) => [id, it]) : []);
}

/** @param {Entry} title */
const idOf = (title) => `${facts.bucket}/${title.key}`;

/**
 * Where to resume a title, and the share of it that has been played.
 * @param {Entry} title
 */
export function progressOf(title, all = allProgress()) {
  const progress = all.get(idOf(title));
  // A different size means that another film has been stored under the name.
  if (progress?.size !== title.size) return { seconds: 0, share: 0 };
  const { seconds, duration } = progress;
  const isWatched = duration - seconds <= Math.min(duration * CLOSING_SHARE, MOST_CLOSING_SECONDS);
  if (isWatched) return { seconds: 0, share: 1 };
  return seconds >= LEAST_SECONDS ? { seconds, share: seconds / duration } : { seconds: 0, share: 0 };
}

/**
 * @param {Entry} title
 * @param {number} seconds
 * @param {number} duration
 */
export function noteProgress(title, seconds, duration) {
  const all = allProgress();
  all.delete(idOf(title));
  all.set(idOf(title), { size: title.size, seconds, duration });
  remember("progress", [...all].slice(-MAX_TITLES));
}
