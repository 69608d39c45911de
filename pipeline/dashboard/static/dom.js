// Pages are built anew for each update and patched in, so focus, selection and scroll survive.
// Text only ever becomes a text node or an attribute's value.

import { keepingMoment } from "./route.js";

const SVG = "http://www.w3.org/2000/svg";

function fill(node, children) {
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") (node.own ??= {})[name] = value;
    else if (name === "href" && value) node.setAttribute(name, keepingMoment(value));
    else if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) =>
  [children].flat(Infinity).filter((child) => child != null && child !== false);

/**
 * Make an element. `tag` may carry classes, as in "td.number". An object before the children holds
 * its attributes, of which functions go to `node.own`.
 */
export function h(tag, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = fill(document.createElement(name), children);
  if (classes.length) node.classList.add(...classes.filter(Boolean));
  return node;
}

export const s = (name, ...children) => fill(document.createElementNS(SVG, name), children);

const keyOf = (node) => node.getAttribute?.("data-key") ?? null;

/** Make the children of `parent` equal to `children`. One with a `data-key` keeps its node. */
export function patch(parent, children) {
  const keyed = new Map([...parent.childNodes].filter(keyOf).map((node) => [keyOf(node), node]));
  let at = parent.firstChild;
  for (const child of present(children)) {
    const fresh = child instanceof Node ? child : document.createTextNode(child);
    const key = keyOf(fresh);
    const old = key ? keyed.get(key) : at && !keyOf(at) ? at : null;
    const node = old?.nodeName === fresh.nodeName ? update(old, fresh) : fresh;
    if (node === at) at = at.nextSibling;
    else parent.insertBefore(node, at);
  }
  while (at) {
    const next = at.nextSibling;
    at.remove();
    at = next;
  }
}

function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  const changed = old.getAttribute("value") !== fresh.getAttribute("value");
  for (const name of old.getAttributeNames())
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  old.own = fresh.own;
  if (old instanceof HTMLInputElement && old !== document.activeElement && changed)
    old.value = fresh.value;
  const chosen = old instanceof HTMLSelectElement ? fresh.value : null;
  if (!fresh.own?.draw) patch(old, [...fresh.childNodes]); // A chart fills itself.
  if (chosen != null && old.value !== chosen) old.value = chosen;
  return old;
}

for (const type of ["click", "input", "change"]) {
  document.addEventListener(type, (event) => {
    const owner = event.composedPath().find((node) => node.own?.[type]);
    owner?.own[type](event, owner);
  });
}
