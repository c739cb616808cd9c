// The page's place in the cluster: it joins before any media is fetched, keeps its viewing while it is open, and leaves.

import { ask, BASES, call, gateway, moveTo, Refusal } from "./gateways.js";
import { pathOf } from "./place.js";

/**
 * The gateway's states, and two of the page's own: no gateway is answering, or one has refused for good.
 * @typedef {{state: "admitted" | "unreserved" | "away" | "unknown" | "ended" | "unreachable"}
 *   | {state: "waiting", place: number?, gateways: string[]} | {state: "refused", error: Refusal}} Standing
 */

const KEEP_INTERVAL_MS = 2000;
const WAITING_INTERVAL_MS = 1000;
/** A gateway whose machine has lost power refuses nothing, so it is given up after this long. */
const KEEP_TIMEOUT_MS = 5000;

/** Ties this page's requests together, at any gateway. */
export const TOKEN = Array.from(
  crypto.getRandomValues(new Uint32Array(4)),
  (part) => part.toString(16).padStart(8, "0"),
).join("");

export class Viewing {
  #key;
  #report;
  #stop = new AbortController();
  #mustJoin = true;
  #wake = () => {};

  /**
   * Joins, and goes on reporting the standing until it is refused, ended or left.
   * @param {string} key
   * @param {string?} after The key of the title that the page has just played, whose place this one takes.
   * @param {(standing: Standing) => void} report
   */
  constructor(key, after, report) {
    this.#key = key;
    this.#report = report;
    this.#run(after);
  }

  get isOver() {
    return this.#stop.signal.aborted;
  }

  /** Joins again now. That is harmless if the page is still in, and otherwise tells why it is not. */
  rejoin() {
    this.#mustJoin = true;
    this.#wake();
  }

  /** Stops keeping the viewing, but leaves its place for the page's next title. */
  stop() {
    this.#stop.abort();
    this.#wake();
  }

  leave() {
    this.stop();
    leave(this.#key);
  }

  /** @param {string?} after */
  async #run(after) {
    let hasPlace = false;
    while (!this.isOver) {
      const joins = this.#mustJoin;
      this.#mustJoin = false;
      const standing = await this.#ask(joins ? "join" : "keep", after);
      if (this.isOver) return;
      if (standing.state === "unreachable") {
        this.#mustJoin ||= joins;
      } else {
        // The gateway is a new one, or has restarted. A page that had lost its place by being idle does not ask back.
        if (standing.state === "unknown" && hasPlace) this.#mustJoin = true;
        if (after) leave(after);
        [after, hasPlace] = [null, standing.state === "admitted" || standing.state === "waiting"];
        if (this.#mustJoin) continue;
      }
      if (standing.state === "refused" || standing.state === "ended") this.stop();
      this.#report(standing);
      if (this.#mustJoin && standing.state !== "unreachable") continue;
      await new Promise((resolve) => {
        this.#wake = () => resolve(null);
        setTimeout(resolve, standing.state === "admitted" ? KEEP_INTERVAL_MS : WAITING_INTERVAL_MS);
      });
    }
  }

  /**
   * @param {"join" | "keep"} action
   * @param {string?} after
   * @returns {Promise<Standing>}
   */
  async #ask(action, after) {
    const options = { method: "POST", signal: this.#stop.signal };
    const timeoutMs = action === "keep" ? KEEP_TIMEOUT_MS : undefined;
    try {
      /** @type {Standing} */
      const standing = JSON.parse(await call(callPath(this.#key, action, after), { ...options, timeoutMs }));
      const withRoom = standing.state === "waiting" && standing.gateways.find((base) => BASES.includes(base));
      return (withRoom && (await this.#tryElsewhere(withRoom))) || standing;
    } catch (error) {
      return error instanceof Refusal ? { state: "refused", error } : { state: "unreachable" };
    }
  }

  /**
   * Only the page's own gateway is full. The page keeps its place in line there until the other has let it in.
   * @param {string} base
   * @returns {Promise<Standing?>}
   */
  async #tryElsewhere(base) {
    if (base === gateway()) return null;
    const options = { method: "POST", signal: this.#stop.signal, timeoutMs: KEEP_TIMEOUT_MS };
    const answer = await ask(base, callPath(this.#key, "join"), options).then(JSON.parse, () => null);
    const isAdmitted = answer?.state === "admitted";
    leave(this.#key, isAdmitted ? gateway() : base);
    if (isAdmitted) moveTo(base);
    return isAdmitted ? answer : null;
  }
}

/**
 * @param {string} key
 * @param {"join" | "keep" | "leave"} action
 * @param {string?} after
 */
const callPath = (key, action, after = null) =>
  pathOf("/_page", key, { do: action, viewing: TOKEN, ...(after && { after }) });

/**
 * The call is sent even if the page is closing.
 * @param {string} key
 */
export function leave(key, base = gateway()) {
  fetch(base + callPath(key, "leave"), { method: "POST", keepalive: true }).catch(() => {});
}
