// How past forecasts turned out.

import { chart, dots, gauge, guide, logarithmic } from "./charts.js";
import { h } from "./dom.js";
import { count, fixed, percent, plural, span } from "./format.js";
import { card, empty, heading, quiet, switcher, table, tile, tiles, unknown } from "./parts.js";
import { choice, get } from "./route.js";

const LEAST = { 0: "All", 20: "20+ seen", 100: "100+ seen" };

export const section = "System";
export const title = () => "Accuracy";
export const load = () => get("accuracy", { min_observed: choice("least", LEAST) });

export const render = (report, status) => [
  heading(
    "Accuracy",
    "Each checkpoint's forecast, against the size at which its cascade closed.",
    switcher("Events seen when the forecast was made", "least", LEAST),
  ),
  status?.learning?.streams.map(learning),
  report.forecasts
    ? [
        tiles(
          tile("Forecasts scored", count(report.forecasts), "of the latest to close"),
          tile("Median error", percent(report.median_error), "of the true size", "accent"),
          tile("Without a model", percent(report.baseline_error), "if growth had just stopped"),
          tile("Inside the range", percent(report.coverage), "80% is the aim"),
        ),
        h(
          "div.pairs.unequal",
          h("div.column", report.models.slice(0, 3).map(model)),
          card(
            "Forecast against outcome",
            `The last ${count(report.recent.length)}. Above the line, the forecast was too high.`,
            scatter(report.recent),
          ),
        ),
      ]
    : h(
        "div.card",
        unknown(status) ??
          empty(
            "Nothing to score yet",
            `A forecast is scored when its cascade closes${status.horizon ? `, at the age of ${span(status.horizon)}` : ""}.`,
            status.closed > 0 && " None of those that have closed had a checkpoint to score.",
          ),
      ),
];

function learning({ lesson, lessons, sampled, held, stream }) {
  const title = stream === "events" ? "Learning" : `Learning from ${stream.replace(":", " ")}`;
  if (!lesson) {
    return card(
      title,
      held
        ? "The untrained model is held by a rollback."
        : `Forecasts are untrained so far. The sample holds ${plural(sampled, "cascade")}, and the first lesson comes once five have been followed for some minutes.`,
    );
  }
  const measured = lesson.untrained_loss != null;
  return card(
    title,
    `The current model is ${lesson.name}${held ? ", held by a rollback" : ""}.`,
    tiles(
      tile("Lessons", count(lessons), `the last from ${plural(lesson.cascades, "cascade")}`),
      measured && tile("Followed for", span(lesson.reach), `${count(lesson.closed)} have closed`),
      measured && gain(lesson),
    ),
    measured &&
      quiet(
        `On posts that it had not learned from, this model's forecasts were typically off by a factor of ${factor(lesson.loss)}, and the untrained model's by ${factor(lesson.untrained_loss)}. A factor of 1 is exact. An open post counts only as far as it has been followed.`,
      ),
  );
}

const factor = (loss) => fixed(Math.exp(loss));

function gain({ loss, untrained_loss: before }) {
  const saved = before > 0 ? 1 - loss / before : 0;
  return saved >= 0.005
    ? tile("Gain from learning", `${percent(saved)} less error`, "than the untrained model", "good")
    : tile("Gain from learning", "None yet", "no closer than the untrained model");
}

const model = (one) =>
  card(
    `Model: ${one.model}`,
    `${plural(one.forecasts, "forecast")}, with a median error of ${percent(one.median_error)}.`,
    table(
      [
        ["Made at", "", (row) => span(row.age)],
        ["Scored", "number", (row) => count(row.forecasts)],
        ["Error", "number.strong", (row) => h("span.main", percent(row.median_error))],
        ["No model", "number", (row) => percent(row.baseline_error)],
        ["In range", "number", (row) => percent(row.coverage)],
        [
          "Against 80%",
          "track.wide",
          (row) => gauge({ filled: row.coverage, mark: 0.8, kind: "accent" }),
        ],
      ],
      one.checkpoints,
    ),
  );

function scatter(recent) {
  const sizes = recent.flatMap((one) => [one.actual, Math.max(one.final_size, 1)]);
  const axis = logarithmic(Math.min(...sizes), Math.max(...sizes));
  const inside = (one) => one.final_size_low <= one.actual && one.actual <= one.final_size_high;
  const points = (rows) => rows.map((one) => [one.actual, one.final_size]);
  return chart({
    label: "Forecast against outcome",
    height: 380,
    x: axis,
    y: axis,
    marks: [
      guide([0, 0], [Infinity, Infinity]),
      dots(points(recent.filter(inside)), "faint"),
      dots(points(recent.filter((one) => !inside(one))), "hot"),
    ],
    readings: recent
      .toSorted((a, b) => a.actual - b.actual)
      .map((one) => [
        one.actual,
        one.final_size,
        `Forecast ${count(one.final_size)} at ${span(one.age)}; closed at ${count(one.actual)}`,
      ]),
    keys: [
      ["dot", "Inside its range"],
      ["dot hot", "Outside"],
      ["none", "→ outcome, ↑ forecast"],
    ],
  });
}
