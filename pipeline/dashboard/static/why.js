// Why a post's forecast is what it is. The server writes the sentences, which a report shares.

import { h } from "./dom.js";
import { card, quiet } from "./parts.js";
import { rewoundAddress } from "./rewind.js";
import { get, rewoundTo } from "./route.js";

const TITLES = { pace: "Pace", reach: "Reach", change: "Change", record: "Track record" };
const EVERY_MS = 20_000;

let known = {};

/** Ask again when there is a new forecast. The rest of the page does not wait. */
export function loadReasons({ cascade_id: id, id: record }, redraw) {
  if (!record) return;
  if (known.id !== id || known.at !== rewoundTo()) known = { id, at: rewoundTo() };
  const own = known;
  if (own.busy || (own.record === record && performance.now() < own.due)) return;
  own.busy = true;
  get("why/", { id }, [404])
    .then(
      (reasons) => Object.assign(own, { reasons, record, due: performance.now() + EVERY_MS }),
      () => (own.reasons = null),
    )
    .finally(() => ((own.busy = false), redraw()));
}

export function reasonsCard({ cascade_id: id, kind }) {
  const reasons = known.id === id && known.at === rewoundTo() ? known.reasons : undefined;
  if (reasons?.error) return null;
  const then = kind === "final" &&
    reasons && [" ", h("a", { href: rewoundAddress(id, reasons.time) }, "See it as it stood then")];
  return h(
    "div",
    { "data-key": "why" },
    card(
      "Why this forecast",
      reasons && [reasons.lead, then],
      reasons
        ? h(
            "dl.reasons",
            Object.entries(TITLES).map(([key, title]) => [
              h("dt", title),
              h("dd", reasons.lines[key]),
            ]),
          )
        : quiet(reasons === null ? "The server did not answer. Trying again…" : "Loading…"),
    ),
  );
}
