// Throughput, lag, receivers and dead letters.

import { area, between, chart, line, linear } from "./charts.js";
import { h } from "./dom.js";
import { count, moment, rate, span, visible } from "./format.js";
import {
  badge,
  card,
  code,
  feed,
  heading,
  lagTile,
  quiet,
  table,
  throughputTile,
  tile,
  tiles,
} from "./parts.js";
import { receiversCard } from "./receivers.js";
import { get } from "./route.js";
import { sourcesCard } from "./sources.js";

export const section = "System";
export const title = () => "Pipeline";
export const load = () => get("pipeline");

const service = (name, { state }) =>
  badge(`${name}: ${state.replace("-", " ")}`, { live: "good", away: "bad" }[state]);

function feedTile(feed) {
  if (feed?.last_event == null) return tile("Last event", "–", feed ? "none yet" : "unknown");
  return tile(
    "Last event",
    `${span(Date.now() / 1000 - feed.last_event)} ago`,
    feed.quiet_after ? `quiet after ${span(feed.quiet_after)}` : "a pause is no alarm",
    feed.state === "quiet" ? "bad" : "",
  );
}

export const render = (pipeline) => (pipeline.log ? ofLog : ofWorkers)(pipeline);

const ofLog = ({ log, events, late, records, alerts }) => [
  heading(
    "Pipeline",
    "The dashboard replays this log itself. With no Kafka, Redis or worker, there is no lag, and nothing is delivered.",
  ),
  tiles(
    tile("Events counted", count(events), `${count(late)} came late`),
    tile("Forecasts", count(records), "as workers would have made them"),
    tile("Alerts", count(alerts), "by the rules of --alerts"),
  ),
  card(
    `Reading ${log.name}`,
    ["For its columns and cascades, run ", code("hawkes inspect"), "."],
    feed(`${log.reading}\n${log.account}`.trim().split("\n"), visible),
  ),
];

const ofWorkers = (pipeline) => [
  heading("Pipeline", [
    service("Kafka", pipeline.kafka),
    service("Redis", pipeline.redis),
    `Topics ${pipeline.prefix}.*`,
  ]),
  tiles(
    throughputTile(pipeline),
    lagTile(pipeline),
    feedTile(pipeline.health?.feed),
    tile("Late events", count(pipeline.late), "counted all the same"),
    tile(
      "Dead letters",
      count(pipeline.dead_letters),
      "messages refused",
      pipeline.dead_letters ? "bad" : "",
    ),
  ),
  sourcesCard(pipeline.health?.sources),
  receiversCard(pipeline),
  h(
    "div.pairs",
    card(
      "Throughput",
      "Events that the workers count each second.",
      series(pipeline.samples, "events_per_second", "Events a second"),
    ),
    card(
      "Lag",
      "Messages in Kafka that no worker has committed.",
      series(pipeline.samples, "lag", "Messages"),
    ),
  ),
  card(
    "Partitions",
    "Open counts every cascade, with or without a forecast.",
    pipeline.partitions.length
      ? table(
          [
            [
              "#",
              "",
              (one) => [
                one.partition,
                " ",
                pipeline.health?.quiet_partitions.includes(one.partition) &&
                  badge("stalled", "bad"),
              ],
            ],
            ...[
              ["Lag", "lag", ""],
              ["Offset", "offset", "wide"],
              ["Open", "open", ""],
              ["Counted", "counted", ""],
              ["Late", "late", "wide"],
              ["Repeats", "repeats", "wide"],
              ["Dead", "dead_letters", ""],
            ].map(([label, field, classes]) => [
              label,
              `number.${classes}`,
              (one) => count(one[field]),
            ]),
            ["Event time", "number.wide", (one) => (one.time == null ? "–" : moment(one.time))],
          ],
          pipeline.partitions,
        )
      : quiet("None is known yet."),
  ),
  card(
    "Dead letters",
    [
      "Messages that could not be used, the newest first. ",
      code("hawkes tail dead-letters --from-start"),
      " gives them all.",
    ],
    pipeline.recent_dead_letters.length
      ? feed(pipeline.recent_dead_letters, deadLetter)
      : quiet("None."),
  ),
];

const deadLetter = (letter) => [
  h("p", h("b", visible(letter.cause))),
  h(
    "p",
    letter.advice.split("`").map((part, n) => (n % 2 ? code(part) : part)),
  ),
  h(
    "small",
    [
      letter.time > 0 && moment(letter.time),
      letter.topic && visible(letter.topic),
      letter.offset >= 0 && `partition ${letter.partition}, offset ${count(letter.offset)}`,
      letter.encoding === "base64" && "in base64",
    ]
      .filter(Boolean)
      .join(" · "),
    letter.value && [" ", code(visible(letter.value))],
  ),
];

function series(samples, field, unit) {
  const points = samples
    .filter((one) => one[field] != null)
    .map((one) => [one.time - samples.at(-1).time, one[field]]);
  if (!points.length) return quiet("Not measured yet.");
  const length = points[0][0] < -120 ? 600 : 120;
  const shown = points.filter(([at]) => at >= -length);
  const when = (at) => (at ? `−${span(-at)}` : "now");
  return chart({
    label: unit,
    height: 190,
    x: between(
      -length,
      0,
      length > 120 ? [-600, -480, -360, -240, -120, 0] : [-120, -60, -30, 0],
      when,
    ),
    y: linear(Math.max(4, ...shown.map(([, n]) => n))),
    marks: [area(shown), line(shown)],
    readings: shown.map(([at, n]) => [at, n, `${when(at)}: ${rate(n)}`]),
    keys: [["", unit]],
  });
}
