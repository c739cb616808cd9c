// The ways to get a title into the player, and which of them this browser can use.

import { ask, Busy, call, gateway } from "./gateways.js";
import { pathOf } from "./place.js";
import { TOKEN } from "./viewing.js";

/**
 * @typedef {import("./place.js").Entry} Entry
 * @typedef {{language?: string?, name?: string?, default?: boolean, isUnplayable?: boolean}} Track
 * @typedef {{container_type: string?, video: {codec: string}[], audio: (Track & {codec: string})[],
 *   subtitles: (Track & {url: string})[], left_out: string[], error: string?, live?: boolean}} Tracks
 * @typedef {"file" | "hls" | "native-hls"} Method
 *
 * @typedef {object} Job What a source is to play. It stops when `signal` is aborted.
 * @property {Entry} title
 * @property {Tracks} tracks
 * @property {HTMLMediaElement} media
 * @property {import("./choices.js").Choices} choices
 * @property {string} base The gateway's base URL. A source that can follow a move reads it for each request.
 * @property {number} seconds Where to begin.
 * @property {AbortSignal} signal
 * @property {(isNetwork: boolean) => void} fail
 */

/** @type {Tracks} */
export const NO_TRACKS = { container_type: null, video: [], audio: [], subtitles: [], left_out: [], error: null };

/** A title from an earlier release is indexed when it is first played, which means reading all of it. */
export const INDEXING_MINUTES = 10;
const [SUBTITLES_TIMEOUT_MS, RETRY_PAUSE_MS] = [60e3, 2000];

const CODEC_NAMES = Object.entries({
  "H.264": /^avc/,
  HEVC: /^(hvc1|hev1)/,
  AV1: /^av01/,
  VP9: /^vp0?9/,
  "AC-3": /^ac-3/,
  "E-AC-3": /^ec-3/,
  MP3: /^mp4a\.(40\.34|6b|69)/i,
  AAC: /^mp4a/,
});

/** @param {string} codec */
const codecName = (codec) => CODEC_NAMES.find(([, pattern]) => pattern.test(codec))?.[0] ?? codec;

/** An iPhone has only the managed kind, and an old one has neither. */
const Source = /** @type {typeof MediaSource | undefined} */ (
  Reflect.get(globalThis, "MediaSource") ?? Reflect.get(globalThis, "ManagedMediaSource")
);

/** @param {string} type */
const canPlay = (type) => document.createElement("video").canPlayType(type) !== "";

/** @param {{codec: string}} track */
function canDecode({ codec }) {
  const types = ["video/mp4", "audio/mp4", "video/webm"].map((container) => `${container}; codecs="${codec}"`);
  return codecName(codec) === "MP3" || types.some((type) => canPlay(type) || Source?.isTypeSupported(type));
}

/** @param {Entry} title */
const tracksPath = (title) => pathOf("/_hls", title.key, {}, "/tracks.json");

/**
 * Without an answer, each way to play the title is tried in turn.
 * @param {Entry} title
 * @param {AbortSignal} signal
 * @returns {Promise<Tracks>}
 */
export async function readTracks(title, signal) {
  if (title.kind === "playlist") return NO_TRACKS;
  try {
    /** @type {Tracks} */
    const tracks = JSON.parse(await call(tracksPath(title), { signal, staysIfBusy: true }));
    tracks.audio.forEach((track) => (track.isUnplayable = !canDecode(track)));
    return tracks;
  } catch {
    return NO_TRACKS;
  }
}

/**
 * The ways that are worth trying, the best first.
 * @param {Entry} title
 * @param {Tracks} tracks
 * @returns {Method[]}
 */
export function methodsFor(title, { container_type, video, audio, error, live }) {
  /** @type {Method[]} */
  const hls = Source ? ["hls"] : canPlay("application/vnd.apple.mpegurl") ? ["native-hls"] : [];
  if (title.kind === "playlist") return hls;
  if (error) return ["file"];
  const essential = video.length > 0 ? video : audio;
  if (essential.length > 0 && !essential.some(canDecode)) return [];
  // Only a playlist lets a viewer join a recording at its end, and seek back.
  if (live) return hls;
  // Few browsers let a page choose among a file's sound tracks.
  const fits = audio.length <= 1 && (container_type === null || canPlay(container_type));
  // A browser plays a file without the sound that it cannot decode, but refuses such a playlist.
  const prefersFile = fits || (audio.length > 0 && audio.every((track) => track.isUnplayable));
  return prefersFile ? ["file", ...hls] : [...hls, "file"];
}

/**
 * Says why a title did not play.
 * @param {Tracks} tracks
 */
export function whyUnplayable({ video, audio, error }) {
  const unknown = [...video, ...audio].find((track) => !canDecode(track));
  if (unknown) return `It needs ${codecName(unknown.codec)}, which this browser lacks`;
  return error ?? "It may be damaged, or in a format that this browser does not know";
}

/**
 * Says why a film will be silent, if it will.
 * @param {Tracks} tracks
 */
export function whySilent({ audio, left_out }) {
  const codecs = [...audio.map(({ codec }) => codec), ...left_out];
  const isSilent = codecs.length > 0 && !codecs.some((codec) => canDecode({ codec }));
  return isSilent ? `This browser cannot play the sound, which is ${codecName(codecs[0])}.` : "";
}

/** @param {Entry} title */
export function playlistPath({ kind, key }) {
  if (kind === "playlist") return pathOf("", key, { viewing: TOKEN });
  // The page itself says why a film has no sound.
  return pathOf("/_hls", key, { viewing: TOKEN, wait: `${INDEXING_MINUTES}m`, sound: "optional" }, "/index.m3u8");
}

/**
 * Subtitles may have to be gathered from all through the file, and the gateway is busy until they have been.
 * @param {string} path
 * @param {AbortSignal} signal
 */
async function fetchSubtitles(path, signal) {
  for (const end = Date.now() + INDEXING_MINUTES * 60e3;;) {
    try {
      return await ask(gateway(), path, { signal, timeoutMs: SUBTITLES_TIMEOUT_MS });
    } catch (error) {
      if (!(error instanceof Busy) || Date.now() > end) throw error;
      await new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE_MS));
    }
  }
}

/** @param {Job} job */
export function playFile(job) {
  const { title, tracks, media, choices, signal } = job;
  playNatively(job, pathOf("", title.key, { viewing: TOKEN }));
  // The text is fetched here and not by the browser, which would need it to come from the page's own gateway.
  const folder = tracksPath(title).replace(/[^/]*$/, "");
  const fetchText = (/** @type {number} */ index) => fetchSubtitles(folder + tracks.subtitles[index].url, signal);
  choices.offerSubtitles(media, tracks.subtitles, { fetchText });
}

/**
 * A browser that plays HLS by itself also offers its languages in its own controls.
 * @param {Job} job
 */
export const playNativeHls = (job) => playNatively(job, playlistPath(job.title));

/**
 * @param {Job} job
 * @param {string} path
 */
function playNatively({ media, base, seconds, signal, fail }, path) {
  media.addEventListener("error", () => fail(media.error?.code === MediaError.MEDIA_ERR_NETWORK), { signal });
  media.src = base + path + (seconds > 0 ? `#t=${seconds.toFixed(3)}` : "");
  // A player keeps its connection until it is told to load nothing.
  signal.addEventListener("abort", () => {
    media.removeAttribute("src");
    media.load();
  });
}
