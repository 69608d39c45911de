// The buttons that export a list of posts as CSV. Each says how many rows it gives.

import { h } from "./dom.js";
import { count, plural } from "./format.js";

function save(lines) {
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  h("a", { href, download: "cascades.csv" }).click();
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
  const click = () => save([csv[0], ...held().map((one) => one.csv)]);
  return [
    h("button", { type: "button", click }, `Export the ${count(cascades.length)} on screen`),
    total > cascades.length && all("All, as they are now"),
  ];
}
