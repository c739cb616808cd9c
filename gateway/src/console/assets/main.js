// Signs in, shows the page that the address names, and keeps the cluster's status fresh.

import { events, hasSession, request, signIn, signOut } from "./api.js";
import { clusterPage } from "./cluster.js";
import { complain, copyable, toast } from "./dialogs.js";
import { button, byId, h, state, update } from "./dom.js";
import { sentence } from "./format.js";
import { bucketsPage, folderPage } from "./library.js";
import { currentPlace } from "./route.js";
import { titlePage } from "./title.js";
import { trashPage } from "./trash.js";
import { VIEWERS, viewersPage } from "./viewers.js";

const POLL_MS = 1000;
/** A large cluster's status is long, so it is fetched less often. */
const POLL_MS_PER_DISK = 3;

/** @type {import("./route.js").Page?} */
let page = null;
/** @type {import("./api.js").Status?} */
let status = null;
/** Cancels the current page's requests. */
let leaving = new AbortController();
let [pollTimer, polls] = [0, 0];

async function navigate() {
  const ticket = /^#ticket=(.+)/.exec(location.hash)?.[1];
  let problem = "";
  if (ticket) {
    history.replaceState(null, "", "#/");
    await signIn(ticket).catch((error) => (problem = sentence(error)));
  }
  open(problem);
  if (problem && hasSession()) toast(problem);
  if (!status) poll();
}

function open(problem = "") {
  leaving.abort();
  leaving = new AbortController();
  const isFirst = !page;
  page = hasSession() ? choosePage(leaving.signal) : signInPage(problem);
  document.title = `${page.title} · Capstan`;
  byId("page").replaceChildren(page.element);
  if (!isFirst) byId("page").focus({ preventScroll: true });
  scrollTo(0, 0);
  show();
}

/** @param {AbortSignal} signal */
function choosePage(signal) {
  if (location.hash === VIEWERS) return viewersPage(signal);
  const place = currentPlace();
  if (!place) return clusterPage();
  if (!place.bucket) return bucketsPage();
  if (place.trash) return trashPage(place.bucket, place.prefix ?? "", signal);
  if (place.key) return titlePage(place.bucket, place.key, signal);
  return folderPage(place.bucket, place.prefix ?? "", place.words ?? "", signal);
}

function show() {
  if (!hasSession()) return ["tabs", "standing", "announcer"].forEach((id) => update(byId(id)));
  const [isLibrary, isViewers] = [currentPlace() !== null, location.hash === VIEWERS];
  update(
    byId("tabs"),
    h("a", { href: "#/", "aria-current": !isLibrary && !isViewers && "page" }, "Cluster"),
    h("a", { href: VIEWERS, "aria-current": isViewers && "page" }, "Viewers"),
    h("a", { href: "#/library", "aria-current": isLibrary && "page" }, "Library"),
  );
  const health = (isLibrary || isViewers) && status?.health;
  update(
    byId("standing"),
    h("a", { href: "#/", hidden: !health }, health && state(health.level, health.headline)),
    button("Sign out", () => signOut().catch(complain), { class: "quiet" }),
  );
  if (!status) return;
  update(byId("announcer"), status.health.headline);
  page?.show?.(status);
}

async function poll() {
  clearTimeout(pollTimer);
  if (!hasSession() || document.hidden) return;
  const turn = ++polls;
  const answer = await request("GET", "status").catch(unanswered);
  if (turn !== polls || !hasSession()) return;
  status = answer;
  const disks = status?.cluster?.nodes.reduce((sum, node) => sum + node.disks.length, 0) ?? 0;
  pollTimer = setTimeout(poll, Math.max(POLL_MS, POLL_MS_PER_DISK * disks));
  show();
}

/**
 * @param {unknown} error
 * @returns {import("./api.js").Status}
 */
function unanswered(error) {
  const details = [sentence(error), "This page keeps trying."];
  const health = { level: /** @type {const} */ ("critical"), headline: "The console is not answering", details };
  return { cluster: null, history: [], ...status, health, is_live: false, age_ms: null };
}

/** @param {string} problem */
function signInPage(problem) {
  const field = h("input", { id: "link", required: true, autocomplete: "off", spellcheck: "false" });
  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    location.hash = `#ticket=${field.value.trim().split("ticket=").pop()}`;
  }
  const element = h(
    "section",
    { class: "card sign-in" },
    h("h1", {}, "Sign in"),
    h("p", { class: "problem", role: "alert" }, problem),
    h("p", {}, "Run this where the cluster file is, and open the link that it prints."),
    copyable(`capstan console --url ${location.origin.includes("[") ? `'${location.origin}'` : location.origin}`),
    h(
      "form",
      { onsubmit },
      h("label", { for: "link" }, "Or paste the link here"),
      h("div", { class: "row" }, field, h("button", { class: "primary" }, "Sign in")),
    ),
  );
  return { title: "Sign in", element };
}

events.addEventListener("changed", poll);
events.addEventListener("signed-out", () => {
  status = null;
  document.querySelector("dialog")?.close();
  open("Your session has ended.");
});
// Another tab has signed in or out.
addEventListener("storage", (event) => {
  if (event.oldValue && event.newValue) return;
  status = null;
  navigate();
});
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", poll);
// A file that is dropped where no folder is open must not take the console's place.
for (const type of ["dragover", "drop"]) {
  addEventListener(type, (event) => event.target instanceof HTMLInputElement || event.preventDefault());
}
navigate();
