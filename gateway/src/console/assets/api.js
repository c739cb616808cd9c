// The console's calls, and the shapes of their answers.

/**
 * @typedef {{id: number, path: string, state: "up" | "slow" | "failed" | "down", trouble: string,
 *   role: "active" | "draining" | "drained", used_bytes: number, capacity_bytes: number, mapped_bytes: number,
 *   reserved: number, queued_reads: number?, slack_ms: number?, missed_deadlines: number}} Disk
 * @typedef {{id: string, name: string?, label: string, address: string, domain: string, is_up: boolean,
 *   disks: Disk[]}} StorageNode
 * @typedef {{active: number, held: number, waiting: number, reserved_bits_per_second: number, room: number,
 *   room_bits_per_second: number, limited_by: string, headroom: boolean}} Streams
 * @typedef {{pending_blocks: number, pending_bytes: number, endangered_blocks: number, moved_bytes: number,
 *   time_left_ms: number, paused: boolean}} Maintenance
 * @typedef {{nodes: StorageNode[], coordinators: {name: string?, address: string, state: string}[], gateways: string[],
 *   gateway_names: Record<string, string?>, streams: Streams, maintenance: Maintenance, buckets: number,
 *   objects: number, object_bytes: number, old_versions: number, old_bytes: number, can_lose: string?}} Cluster
 * @typedef {Record<"viewers" | "read_bytes_per_second" | "queued_reads" | "slack_ms", number?>} Point
 * @typedef {{level: "good" | "warning" | "critical", headline: string, details: string[]}} Health
 * @typedef {{health: Health, is_live: boolean, is_copying_held_up?: boolean, age_ms: number?,
 *   cluster: Cluster?, history: [number, Point][]}} Status
 * @typedef {{key: string, size: number, content_type: string, modified_ms: number, duration_ms: number?,
 *   bits_per_second: number?, peak_bits_per_second: number?, copies: number, layout: string,
 *   is_public?: boolean}} Stored
 * @typedef {{folders: string[], objects: Stored[], searched?: number, next: string?}} Listing
 * @typedef {{bucket: string, key: string, address: string, user_agent: string, gateway: string, gateway_name: string,
 *   unix_ms: number}} Visit
 * @typedef {{id: string, visit: Visit, state: "watching" | "holding" | "waiting" | "copying", bits_per_second: number,
 *   hold_ms: number}} Viewing
 * @typedef {{viewings: Viewing[], refusals: {visit: Visit, reason: string}[], unlisted: number, orphaned: number,
 *   direct: number, silent_gateways: string[]}} Viewers
 * @typedef {Record<string, string | number | boolean>} Arguments
 */

/** The half of the session that is not a cookie. Unlike a cookie, it is kept from the host's other ports. */
const SESSION = "capstan-session";
const TIMEOUT_MS = 25e3;
const UNREACHABLE = "the console's server cannot be reached";

/** Fires `signed-out` when the server no longer knows the session, and `changed` when the cluster was changed. */
export const events = new EventTarget();

/**
 * @param {string} method
 * @param {string} call
 * @param {Arguments} args
 * @param {{ticket?: string, body?: Blob, signal?: AbortSignal, onProgress?: (bytes: number) => void,
 *   isLong?: boolean}} options A call that is long, or has a body, has no time limit.
 * @returns {Promise<any>}
 */
export function request(method, call, args = {}, { ticket, body, signal, onProgress, isLong } = {}) {
  return new Promise((resolve, reject) => {
    // Unlike fetch, this tells how much has been sent.
    const exchange = new XMLHttpRequest();
    const query = new URLSearchParams(Object.entries(args).map(([name, value]) => [name, String(value)]));
    const session = localStorage.getItem(SESSION);
    exchange.open(method, `/api/${call}?${query}`);
    exchange.setRequestHeader(ticket ? "Capstan-Ticket" : SESSION, ticket ?? session ?? "");
    exchange.responseType = "json";
    exchange.timeout = body || isLong ? 0 : TIMEOUT_MS;
    if (onProgress) exchange.upload.onprogress = (event) => onProgress(event.loaded);
    exchange.onloadend = () => {
      const { status, response } = exchange;
      if (status === 200) return resolve(response);
      if (status === 401 && !ticket && session === localStorage.getItem(SESSION)) forgetSession();
      reject(new Error(response?.error ?? (status ? `the server answered ${status}` : UNREACHABLE), { cause: status }));
    };
    if (signal?.aborted) return reject(new Error("cancelled"));
    const abort = () => exchange.abort();
    signal?.addEventListener("abort", abort);
    // One signal may see very many requests.
    exchange.addEventListener("loadend", () => signal?.removeEventListener("abort", abort));
    exchange.send(body);
  });
}

/**
 * @param {string} call
 * @param {Arguments} args
 */
export async function change(call, args) {
  await request("POST", call, args);
  events.dispatchEvent(new Event("changed"));
}

export const hasSession = () => localStorage.getItem(SESSION) !== null;

/** @param {string} ticket */
export async function signIn(ticket) {
  localStorage.setItem(SESSION, (await request("POST", "session", {}, { ticket: encodeURIComponent(ticket) })).key);
}

export async function signOut() {
  try {
    await request("DELETE", "session");
  } finally {
    forgetSession();
  }
}

function forgetSession() {
  localStorage.removeItem(SESSION);
  events.dispatchEvent(new Event("signed-out"));
}
