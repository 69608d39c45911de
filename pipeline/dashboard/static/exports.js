// The buttons that export a list of posts as CSV. Each says how many rows it gives.

import { h } from "./dom.js";
import { count, plural } from "./format.js";

export function save(blob, download) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** While the page is paused, `held` gives the rows on screen, each with its line of CSV. */
export function exportButtons({ total, csv, cascades }, query, held) {
  if (!total) return null;
  const all = (text) =>
    h(
      "a.button",
      { href: `/api/cascades.csv?${new URLSearchParams(query)}`, download: true },
      text,
    );
  if (!held) return all(`Export ${plural(total, "post")}`);
  const click = () =>
    save(new Blob([csv[0], ...held().map((one) => one.csv)], { type: "text/csv" }), "cascades.csv");
  return [
    h("button", { type: "button", click }, `Export the ${count(cascades.length)} on screen`),
    total > cascades.length && all("All, as they are now"),
  ];
}
