// Where the reader was on each page, so that going back returns there.

import { h } from "./dom.js";

const places = new Map();
let address = location.href;
let wanted = null;
let list = null;

history.scrollRestoration = "manual";

function keyOf(href) {
  const { pathname, searchParams } = new URL(href);
  searchParams.sort();
  return `${pathname}?${searchParams}`;
}

/**
 * Note the place on the page that is being left, which has this `title` if it is a list. If the
 * reader is `returning`, look up their place on the new page.
 */
export function leave(title, returning) {
  const left = new URL(address);
  places.set(keyOf(address), {
    top: scrollY,
    row: document.activeElement.closest("tr")?.dataset.key,
  });
  left.searchParams.delete("at"); // A link gets the moment that is shown when it is followed.
  if (title) list = { href: left.pathname + left.search, title };
  address = location.href;
  wanted = returning ? places.get(keyOf(address)) : null;
  if (!returning && left.searchParams.get("offset") !== new URL(address).searchParams.get("offset"))
    scrollTo(0, 0);
}

/** Go to the place that was looked up, now that the page is drawn. Its row may have moved. */
export function arrive() {
  address = location.href;
  if (!wanted) return;
  scrollTo(0, wanted.top);
  const row = [...document.querySelectorAll("tr[data-key]")].find(
    (one) => one.dataset.key === wanted.row,
  );
  row?.querySelector("a[data-row]")?.focus();
  wanted = null;
}

/** The link back to the list that the reader came from, as they left it, or else to this one. */
export const backLink = (href, title) =>
  h("a.back", { href: list?.href ?? href }, `← ${list?.title ?? title}`);
