// Rewind: choosing a past moment, waiting for the server to work it out, and what came after it.

import { ownZone } from "./days.js";
import { h } from "./dom.js";
import { address, count, moment, percent, span } from "./format.js";
import { empty, stacked } from "./parts.js";
import { get, go, here, keepingMoment, rewoundTo } from "./route.js";

const REWINDS = /^\/(topics|stories|alerts|accuracy|(cascades|stories)\/.*)?$/s;
const TYPING_MS = 500;
const STEPS = [60, 600, 3600, 86400];

let opened = false,
  typing,
  progress = null,
  dragged = null;

/** Whether a status is of running workers, and neither of a log nor of a past moment. */
export const isLive = (status) => !status.log && status.at == null;

const present = (status) => (status?.log ? "the end of the log" : "the present");
const spelled = (time) => new Date(Math.round(1000 * time)).toISOString().replace(".000", "");
const asOf = (path, at) => `${path}${path.includes("?") ? "&" : "?"}at=${at}`;
const leaving = () => asOf(here({ at: "" }), "");

/** The address of a post's page as it stood at a time. */
export const rewoundAddress = (id, time) =>
  asOf(address(id), spelled(Math.ceil(1000 * time) / 1000));

/** The moment in epoch seconds, or NaN. As for the server, one with no zone is in UTC. */
function chosen() {
  const text = rewoundTo();
  if (/^-?[\d.]+$/.test(text)) return +text;
  return Date.parse(/[T ][\d:.]+$/.test(text) ? `${text}Z` : text) / 1000;
}

function choose(time) {
  dragged = null;
  if (Number.isFinite(time)) go(keepingMoment(here({ at: spelled(time) })));
}

/** Give the `status` of the moment that is shown, and what to draw `instead` of a page, if any. */
export async function prepare(status, redraw) {
  const at = rewoundTo();
  const refused = (title, text) => ({
    status,
    instead: () =>
      h(
        "div.card",
        empty(title, text, " ", h("a", { href: leaving() }, `Go to ${present(status)}`)),
      ),
  });
  if (!at) return { status };
  if (!REWINDS.test(location.pathname))
    return refused("This page cannot be rewound", "No record is kept of how it stood.");
  try {
    while (at === rewoundTo()) {
      const answer = await get("rewind", {}, [400]);
      if (answer.error)
        return refused("This moment cannot be shown", `The cause: ${answer.error}.`);
      if ((progress = answer.progress) === 1) break;
      redraw();
    }
  } finally {
    progress = null;
  }
  return { status: { ...status, learning: null, ...(await get("status")) } };
}

export const waiting = () =>
  progress == null
    ? null
    : h(
        "div.card.waiting",
        { "aria-busy": "true" },
        empty("Rewinding…", `${percent(progress)} of the earlier forecasts are read.`),
      );

/** The header's button that shows the bar. A log's bar, and a past moment's, is always shown. */
export const button = (status, redraw) =>
  !status?.log &&
  !rewoundTo() &&
  h(
    "button",
    { type: "button", "aria-expanded": `${opened}`, click: () => ((opened = !opened), redraw()) },
    "Rewind",
  );

/** A time as a field of date and time takes it, in the reader's zone. */
function local(time) {
  const date = new Date(1000 * time);
  return new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 19);
}

export function bar(status) {
  if (!status || !(opened || status.log || rewoundTo())) return null;
  const { first, last } = status.rewind;
  if (first == null && !rewoundTo())
    return !status.log && h("p.rewind", "There is nothing to rewind to before the first forecast.");
  const end = Math.ceil(Math.max(last ?? first, status.time ?? -Infinity));
  const time = dragged ?? (Math.abs(chosen()) < 1e11 ? chosen() : end);
  const step = STEPS.findLast((one) => one <= (end - first) / 12) ?? STEPS[0];
  const stepper = (sign, text, label) =>
    h(
      "button",
      {
        type: "button",
        "aria-label": `${span(step)} ${label}`,
        click: () => choose(time + sign * step),
      },
      text,
    );
  const drag = ({ target }) => {
    dragged = +target.value;
    document.getElementById("moment").value = local(dragged);
  };
  // Each digit that is typed is a change, and working a moment out takes time.
  const typed = ({ target }) => {
    clearTimeout(typing);
    const wanted = target.validity.valid ? new Date(target.value) / 1000 : NaN;
    typing = setTimeout(choose, TYPING_MS, wanted);
  };
  return h(
    `section.rewind.${rewoundTo() && "past"}`,
    { "aria-label": "Rewind" },
    h(
      "label",
      h("b", rewoundTo() ? "Rewound to" : "Rewind to"),
      h("input", {
        id: "moment",
        type: "datetime-local",
        step: 1,
        min: "1970-01-01T00:00",
        max: "9999-12-31T00:00",
        value: local(time),
        change: typed,
      }),
      h("small", ownZone),
    ),
    h(
      "div.slider",
      stepper(-1, `−${span(step)}`, "earlier"),
      h("input", {
        type: "range",
        min: Math.ceil(first),
        max: end,
        value: Math.round(time),
        "aria-label": "The moment",
        "aria-valuetext": moment(time),
        input: drag,
        change: ({ target }) => choose(+target.value),
      }),
      stepper(1, `+${span(step)}`, "later"),
    ),
    rewoundTo()
      ? h("a.button", { href: leaving() }, `Go to ${present(status)}`)
      : status.log && h("small.log", { title: status.log.name }, status.log.name),
  );
}

const standing = (later) =>
  later.kind === "final" ? "closed" : `heading for ${count(later.final_size)}`;

/** A table's column of what came of each row's post, if the page is rewound. */
export function laterColumn({ later }) {
  const cell = ({ cascade_id: id }) =>
    Object.hasOwn(later, id) ? stacked(count(later[id].observed), standing(later[id])) : "–";
  return later ? [["What came of it", "number.later", cell]] : [];
}

function verdict(then, later) {
  const range = "the 80% range of this forecast";
  if (later.observed > then.final_size_high) return `That is above ${range}.`;
  if (later.kind !== "final") return `It is still open, and ${standing(later)}.`;
  return `That is ${later.observed < then.final_size_low ? "below" : "inside"} ${range}.`;
}

/** What came of a post after the moment, if the page is rewound and the post was then open. */
export function laterCard(then) {
  const id = then.cascade_id;
  if (!then.later || !Object.hasOwn(then.later, id) || then.kind === "final") return null;
  const later = then.later[id];
  return h(
    "section.card.later",
    { "data-key": "later" },
    h("h2", "What came of it"),
    h(
      "p",
      later.kind === "final" ? "It closed at " : "Its latest count is ",
      h("b", count(later.observed)),
      `. ${verdict(then, later)} `,
      h("a", { href: asOf(address(id), "") }, "See all of it"),
    ),
    h("small", "This was not known at the moment that the rest of the page shows."),
  );
}
