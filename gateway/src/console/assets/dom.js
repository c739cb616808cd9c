// Builds and updates the page. Text only ever becomes text nodes: nothing here parses markup.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @template {HTMLElement | SVGElement} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    // The content security policy forbids the attribute, but not the property.
    else if (name === "style") element.style.cssText = String(value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {Child[]} children */
function nodes(children) {
  const present = children.flat().filter((child) => child !== false && child != null && child !== "");
  return present.map((child) => (child instanceof Node ? child : document.createTextNode(String(child))));
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives `parent` these children, keeping the elements that it has where it can, and so the focus and the
 * selection. An element with a `data-key` follows that key to its new place.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function update(parent, ...children) {
  const [wanted, focused] = [nodes(children), document.activeElement];
  const keyed = new Map([...parent.children].map((child) => [keyOf(child), child]));
  wanted.forEach((fresh, index) => {
    const displaced = keyOf(fresh) !== undefined && keyed.get(keyOf(fresh));
    if (keyOf(fresh) !== undefined && displaced !== parent.childNodes[index]) {
      parent.insertBefore(displaced || fresh, parent.childNodes[index] ?? null);
      if (!displaced) return;
    }
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName || keyOf(old) !== keyOf(fresh)) old.replaceWith(fresh);
    else if (isElement(old) && isElement(fresh)) imitate(old, fresh);
    else if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  // An element loses the focus when it is moved.
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/**
 * @param {Node} node
 * @returns {node is HTMLElement | SVGElement}
 */
const isElement = (node) => node instanceof HTMLElement || node instanceof SVGElement;

/** @param {Node} node */
const keyOf = (node) => (isElement(node) ? node.dataset.key : undefined);

/**
 * @param {HTMLElement | SVGElement} old
 * @param {HTMLElement | SVGElement} fresh
 */
function imitate(old, fresh) {
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value) continue;
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  update(old, ...fresh.childNodes);
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Shows a name that a user chose. Characters that would change the direction of the text are shown as escapes.
 * @param {string} text
 */
export function name(text) {
  const spelled = text.replace(/[\u2028-\u202e\u2066-\u2069]/g, (mark) => `\\u${mark.charCodeAt(0).toString(16)}`);
  return h("bdi", {}, spelled);
}

/**
 * Shows a member's machine name, if it has one, and its address, since two machines may share a name.
 * @param {{name: string?, address: string}} it
 */
export const member = (it) =>
  h("span", { class: "member" }, name(it.name ?? it.address), it.name && h("small", {}, " ", name(it.address)));

/**
 * Shows a message from the cluster, with the commands that it has between backticks as code.
 * @param {string} text
 */
export const prose = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {Attributes} attributes
 */
export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

/**
 * A bar that illustrates the figure beside it.
 * @param {number} fraction
 */
export function meter(fraction, tone = "") {
  const percent = fraction > 0 ? Math.min(100, Math.max(1, 100 * fraction)) : 0;
  return h(
    "span",
    { class: `meter ${tone}`, "aria-hidden": "true" },
    h("span", { style: `width: ${percent.toFixed(1)}%` }),
  );
}

/**
 * @param {string} tone
 * @param {string} label
 */
export const state = (tone, label) => h("span", { class: `state ${tone}` }, label);

const ICONS = {
  bucket: "M2.5 4.5c0-2.6 11-2.6 11 0s-11 2.6-11 0l1.3 8c.3 1.9 8.1 1.9 8.4 0l1.3-8",
  folder: "M1.8 3.3h4.4l1.5 1.7h6.5v8h-12.4z",
  video: "M1.8 3h12.4v10h-12.4zM6.7 6v4l3.3-2z",
  audio: "M6 12V3.5l7-1.3V10.5M6 12a1.7 1.7 0 1 1 0-.1M13 10.5a1.7 1.7 0 1 1 0-.1",
  play: "M4.5 2.6v10.8l9-5.4z",
  download: "M8 2v8.5M4.5 7.2 8 10.7l3.5-3.5M2.5 13.5h11",
  previous: "M12.5 3.2v9.6L5.5 8zM3.3 3.2v9.6",
  next: "M3.5 3.2v9.6l7-4.8zM12.7 3.2v9.6",
  file: "M3.5 1.8h5.5l3.5 3.5v8.9h-9zM9 1.8v3.5h3.5",
};

/** @param {keyof typeof ICONS} kind */
export const icon = (kind) =>
  svg("svg", { class: `icon ${kind}`, viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: ICONS[kind] }));
