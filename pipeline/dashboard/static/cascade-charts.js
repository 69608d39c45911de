// The charts of one cascade: its growth, its forecasts, and what the fit makes of its events.

import { ages, area, band, chart, dots, level, line, linear, logarithmic } from "./charts.js";
import { count, fixed, nStarRange, range, rate, seconds, sizeRange, span } from "./format.js";
import { quiet } from "./parts.js";

/** [age, size] for each span ahead of a record. */
export const sizesAhead = ({ age, size_in }) =>
  Object.entries(size_in).map(([label, n]) => [age + seconds(label), n]);

/** [age, low, size, high] from now to the horizon. The range opens in step with the forecast. */
function future(cascade, observed, age, horizon) {
  const { final_size: size, final_size_low: low, final_size_high: high } = cascade;
  const knots = sizesAhead(cascade);
  const end = Math.max(horizon ?? Math.max(...knots.map(([at]) => at), 2 * age), age);
  const shares = knots
    .filter(([at]) => at > age && at < end && size > observed)
    .map(([at, n]) => [at, Math.max(n - observed, 0) / (size - observed)]);
  return [[age, 0], ...shares, [end, 1]].map(([at, share]) => [
    at,
    ...[low, size, high].map((n) => observed + share * Math.max(n - observed, 0)),
  ]);
}

export function fan(cascade, events, age, horizon, marks) {
  const { observed } = cascade;
  const seen =
    events && events.read === events.total
      ? events.ages
          .map((at, i) => [at, Math.min(events.counts[i], observed)])
          .filter(([at]) => at < age)
      : [[0, 1], ...cascade.history.map((point) => [point.age, point.observed])];
  // Nothing is known of a polled count after its last poll.
  if (cascade.polled_at != null) {
    age = cascade.age - (cascade.time - cascade.polled_at);
    while (seen.length > 1 && seen.at(-1)[0] >= age) seen.pop();
  }
  seen.push([age, observed]);
  const ahead = cascade.kind === "final" ? [] : future(cascade, observed, age, horizon);
  return chart({
    label: "Size by age",
    height: 260,
    x: ages(ahead.at(-1)?.[0] ?? age),
    y: linear(Math.max(cascade.final_size_high, 1, ...seen.map(([, n]) => n))),
    marks: [
      ...marks,
      area(seen, "ink"),
      band(ahead.map(([at, low, , high]) => [at, low, high])),
      line(
        ahead.map(([at, , n]) => [at, n]),
        "dashed",
      ),
      line(seen, "ink"),
      dots(seen.slice(-1), "ink large"),
    ],
    readings: [
      ...seen.map(([at, n]) => [at, n, `${span(at)}: ${count(n)} seen`]),
      ...ahead
        .slice(1)
        .map(([at, low, n, high]) => [
          at,
          n,
          `${span(at)}: about ${count(n)} (${range(low, high)})`,
        ]),
    ],
    keys: [
      ["ink", "Seen"],
      ...(ahead.length
        ? [
            ["dashed", "Forecast"],
            ["range", "80% range"],
          ]
        : []),
    ],
  });
}

/** A number of the records and its interval, each held until the next record. */
function held(history, field, end) {
  const rows = history.flatMap((point, i) =>
    [point.age, history[i + 1]?.age ?? end].map((at) => [
      at,
      point[`${field}_low`],
      point[`${field}_high`],
      point[field],
    ]),
  );
  return [rows, rows.map(([at, , , value]) => [at, value])];
}

export function forecasts(cascade, age, marks) {
  const history = cascade.history.filter((point) => point.kind !== "final");
  if (!history.length) return quiet("Kafka no longer holds its forecasts.");
  const [ranges, sizes] = held(history, "final_size", age);
  const closed = cascade.kind === "final";
  return chart({
    label: "Forecast size by age",
    height: 260,
    x: ages(age),
    y: logarithmic(
      Math.max(history[0].observed, 1),
      Math.max(cascade.observed, ...ranges.map((row) => row[2])),
    ),
    marks: [
      ...marks,
      band(ranges),
      line(
        history.map((point) => [point.age, point.observed]),
        "ink thin",
      ),
      line(sizes),
      dots(
        history
          .filter((point) => point.kind === "checkpoint")
          .map((point) => [point.age, point.final_size]),
        "large",
      ),
      closed && level(Math.max(cascade.observed, 1), "outcome"),
    ],
    readings: history.map((point) => [
      point.age,
      point.final_size,
      `${span(point.age)}: ${count(point.final_size)} (${sizeRange(point)}), from ${count(point.observed)} seen`,
    ]),
    keys: [
      ["", "Forecast"],
      ["range", "80% range"],
      ["dot", "Checkpoint"],
      ["ink", "Seen"],
    ],
  });
}

export function branching({ history }, age) {
  const [ranges, values] = held(history, "n_star", age);
  return chart({
    label: "Branching factor by age",
    x: ages(age),
    y: linear(
      Math.min(
        Math.max(1.1, ...ranges.map((row) => row[2])),
        Math.max(2, ...values.map((row) => row[1])),
      ),
    ),
    marks: [band(ranges, "second"), level(1, "sustains itself"), line(values, "second")],
    readings: history.map((point) => [
      point.age,
      point.n_star,
      `${span(point.age)}: ${fixed(point.n_star)} (${nStarRange(point)})`,
    ]),
    keys: [
      ["second", "n*"],
      ["range second", "80% range"],
    ],
  });
}

export function scatter({ events, drivers, ages: steps }) {
  const known = events.filter(([, followers]) => followers != null);
  if (known.length < 2) return quiet("These reposts have no follower counts.");
  const points = known.map(([at, followers]) => [at, Math.max(followers, 1)]);
  const counts = points.map(([, followers]) => followers);
  const strong = drivers
    .filter((one) => one.followers != null)
    .map((one) => [one.age, Math.max(one.followers, 1)]);
  return chart({
    label: "Followers of each event",
    x: ages(steps.at(-1)),
    y: logarithmic(Math.min(...counts), Math.max(...counts)),
    marks: [dots(points, "faint"), dots(strong, "hot large")],
    readings: known.map(([at, followers]) => [
      at,
      followers,
      `${span(at)}: ${count(followers)} followers`,
    ]),
    keys: [
      ["dot", "Repost"],
      ["dot hot", "The original and the main drivers"],
    ],
  });
}

export function intensity({ ages: steps, intensity: rates }) {
  if (!rates) return quiet("This forecast has no usable parameters.");
  const points = steps.map((at, i) => [at, 60 * rates[i]]);
  return chart({
    label: "Intensity by age",
    x: ages(steps.at(-1)),
    y: linear(Math.max(...points.map(([, n]) => n))),
    marks: [area(points), line(points)],
    readings: points.map(([at, n]) => [at, n, `${span(at)}: ${rate(n)} a minute`]),
    keys: [["", "Events a minute"]],
  });
}
