// The button that saves a report on the posts of a list, and its form.

import { dayBounds, ownZone } from "./days.js";
import { h } from "./dom.js";
import { dialog, field } from "./editing.js";
import { save } from "./exports.js";
import { quiet } from "./parts.js";
import { keepingMoment, parameter } from "./route.js";

function openReport({ q, lang, watchlist, topic, state }) {
  const zone = parameter("zone") || ownZone;
  const [first, last] = [0, 1].map(() => h("input", { type: "date", value: parameter("day") }));
  async function write() {
    const [since, until] = [
      dayBounds(first.value, zone)?.since,
      dayBounds(last.value, zone)?.until,
    ];
    const query = {
      q,
      lang,
      watchlist,
      topic,
      state,
      zone,
      since: since ?? "",
      until: until ?? "",
    };
    try {
      const path = keepingMoment(`/api/report?${new URLSearchParams(query)}`);
      const response = await fetch(location.origin + path);
      if (!response.ok) return await response.json();
      save(await response.blob(), "report.html");
      return { ok: true };
    } catch {
      return { error: "the server did not answer" };
    }
  }
  dialog({
    title: "A report on these posts",
    body: [
      quiet(
        "One file to print or send on, for the present search and filters. It has the main posts, their curves, who drove them, and their alerts.",
      ),
      field("Posted from", first),
      field(
        "Posted up to",
        last,
        `Both days are included, in ${zone}. Leave one empty for no limit.`,
      ),
    ],
    submit: ["Save the report", write],
  });
}

export const reportButton = ({ total }, query) =>
  total > 0 && h("button", { type: "button", click: () => openReport(query) }, "Report");
