// Calls the page's gateway, and moves to another when that does not answer.

import { facts, HOME } from "./place.js";

const TIMEOUT_MS = 20e3;

/** A browser blocks plain HTTP from a secure page. The order is random, so that a dead gateway's viewers spread out. */
const others = facts.gateways
  .filter((base) => base !== HOME && (location.protocol === "http:" || base.startsWith("https:")))
  .map((base) => ({ base, rank: Math.random() }))
  .sort((a, b) => a.rank - b.rank);

/** The base URLs of all the gateways that the page can use. */
export const BASES = [HOME, ...others.map(({ base }) => base)];

let current = HOME;

/** The base URL of the gateway in use. */
export const gateway = () => current;

/** @param {string} base */
export function moveTo(base) {
  current = base;
}

/** An answer that every gateway would give, such as that the link has expired. */
export class Refusal extends Error {}

/** The gateway is running, but cannot answer yet. */
export class Busy extends Error {}

/** @typedef {{method?: string, signal?: AbortSignal, timeoutMs?: number, staysIfBusy?: boolean}} Options */

/**
 * Returns one gateway's answer as text.
 * @param {string} base
 * @param {string} path
 * @param {Options} options
 */
export async function ask(base, path, { method, signal, timeoutMs = TIMEOUT_MS } = {}) {
  const control = new AbortController();
  const timer = setTimeout(() => control.abort(), timeoutMs);
  signal?.addEventListener("abort", () => control.abort(), { signal: control.signal });
  try {
    if (signal?.aborted) control.abort();
    const response = await fetch(base + path, { method, signal: control.signal });
    const text = await response.text();
    if (response.ok) return text;
    if (response.status === 503) throw new Busy("the server is busy");
    // A proxy gives 502 or 504 for a gateway that has died.
    throw response.status < 502 ? new Refusal(text.trim(), { cause: response.status }) : new Error(text);
  } catch (error) {
    if (error instanceof Refusal || error instanceof Busy) throw error;
    throw new Error("the server is not answering", { cause: error });
  } finally {
    clearTimeout(timer);
    control.abort();
  }
}

/**
 * Asks each gateway in turn, the current one first, and stays with the one that answers.
 * @param {string} path
 * @param {Options} options
 */
export async function call(path, options = {}) {
  let failure;
  for (const base of new Set([current, ...BASES])) {
    try {
      const text = await ask(base, path, options);
      moveTo(base);
      return text;
    } catch (error) {
      if (error instanceof Refusal || (error instanceof Busy && options.staysIfBusy) || options.signal?.aborted) {
        throw error;
      }
      failure = error;
    }
  }
  throw failure;
}
