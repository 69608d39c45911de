// Each receiver's last success, backlog and error, and a button that sends it a test.

import { h } from "./dom.js";
import { send, sentence } from "./editing.js";
import { count, moment, span } from "./format.js";
import { badge, card, code, quiet, stacked, table } from "./parts.js";

const tests = new Map(); // By the receiver's name: the tone and text of its latest test.

const ago = (time) => h("span", { title: moment(time) }, `${span(Date.now() / 1000 - time)} ago`);

function condition(one) {
  if (!one.served) return badge("not served", "bad");
  if (one.stopped) return badge("stopped", "bad");
  if (one.error_time > (one.last_success ?? 0)) return badge("failing", "bad");
  return one.last_success ? badge("working", "good") : badge("not tried yet");
}

async function test(name) {
  if (tests.get(name)?.busy) return;
  tests.set(name, { busy: true, tone: "", text: `Sending a test to ${name}…` });
  const { error, result } = await send("POST", `receivers/${encodeURIComponent(name)}/test`);
  tests.set(name, { tone: result ? "good" : "bad", text: result ?? sentence(error) });
}

const COLUMNS = [
  [
    "Receiver",
    "cause",
    (one) => [
      [one.name, " ", condition(one)],
      h("small", one.error ? ["Last error, ", ago(one.error_time), `: ${one.error}`] : one.kind),
    ],
  ],
  [
    "Last success",
    "",
    (one) => (one.last_success ? stacked(ago(one.last_success), one.success_means) : "None yet"),
  ],
  [
    "Backlog",
    "number",
    (one) => stacked(count(one.backlog), one.folded > 0 && `${count(one.folded)} for a digest`),
  ],
  [
    h("span.unseen", "Test"),
    "number",
    ({ name, served }) =>
      h(
        "button",
        {
          type: "button",
          disabled: !served,
          "aria-label": `Send a test to ${name}`,
          click: () => test(name),
        },
        "Test",
      ),
  ],
];

function body({ health, redis, log }) {
  if (log)
    return quiet(
      "A log's alerts are only shown here. To deliver alerts, use ",
      code("hawkes up"),
      ".",
    );
  if (!health || redis.state !== "live") return quiet("They are unknown while Redis is away.");
  if (!health.receivers.length)
    return quiet(
      "There is none, so alerts reach nobody. Give ",
      [code("hawkes up"), " or ", code("hawkes notify"), " an address in "],
      [code("HAWKES_SLACK"), ", ", code("HAWKES_DISCORD"), ", ", code("HAWKES_TEAMS")],
      [" or ", code("HAWKES_WEBHOOK"), "."],
    );
  return [
    table(COLUMNS, health.receivers, (one) => one.name),
    h(
      "div",
      { role: "status" },
      [...tests.values()].map(({ tone, text }) => h(`p.notice.${tone}`, text)),
    ),
  ];
}

/** The card of receivers, from the server's status. */
export const receiversCard = (status) =>
  h(
    "div.receivers",
    card("Receivers", "Where alerts are delivered. Their addresses are never shown.", body(status)),
  );
