// One cascade: its forecast, how that has moved, and the events behind it.

import {
  ages,
  area,
  band,
  chart,
  dots,
  instant,
  level,
  line,
  linear,
  logarithmic,
} from "./charts.js";
import { h } from "./dom.js";
import {
  ageNow,
  count,
  fixed,
  moment,
  name,
  nStarRange,
  percent,
  range,
  rate,
  regime,
  seconds,
  sizeRange,
  span,
  visible,
} from "./format.js";
import { groupsCard } from "./groups.js";
import {
  accountLink,
  badge,
  bars,
  card,
  empty,
  heading,
  overperforming,
  quiet,
  ruleBadge,
  table,
  tile,
  tiles,
  unknown,
} from "./parts.js";
import { backLink } from "./places.js";
import { postCard, reposter } from "./post.js";
import { laterCard } from "./rewind.js";
import { get, lastPart, rewoundTo } from "./route.js";
import { partOf } from "./story.js";
import { loadReasons, reasonsCard } from "./why.js";

const FLAGS = {
  gap: "The feed missed some events while this cascade was open.",
  supercritical: "n* is 1 or more, so the forecast is damped.",
  unmarked: "Follower counts are missing or all the same, so they play no part.",
  "not-converged": "The last fit stopped short of its optimum.",
  "fit-failed": "The last fit failed, so the parameters are from the one before.",
  partial: "Only part of this cascade was seen. The forecast is of that part.",
  "original-rebuilt": "The original post was not seen, and is inferred from its reposts.",
  stale: "The count was last seen before half of this age, so it may have grown unseen.",
  "feature-missing": "The events gave no value for one of the model's own features.",
  "one-account": "One account made many of these events, so the forecast raises no alert.",
};
const flagsOf = ({ flags, one_account, polled_at }) => [
  ...flags.filter((flag) => flag !== "unmarked" || polled_at == null), // Totals never have any.
  ...(one_account ? ["one-account"] : []),
];
const PARAMETERS = {
  rho: ["ρ", "reposts that the original brings directly"],
  kappa: ["κ", "how catching the post is"],
  beta: ["β", "how much followers matter"],
  c: ["c", "seconds before attention starts to fade"],
  theta: ["θ", "how fast it fades"],
};
const EVENTS_EVERY_MS = 2000;

export const title = () => name(lastPart());

let slow = {};

/** The events can take seconds, so the rest does not wait for them. */
export async function load(redraw) {
  const id = lastPart();
  const own =
    slow.id === id && slow.at === rewoundTo() ? slow : (slow = { id, at: rewoundTo(), due: 0 });
  if (!own.polled && performance.now() >= own.due) {
    const started = performance.now();
    own.due = Infinity;
    get("events/", { id }, [404, 503])
      .then(
        (events) => (own.events = events),
        () => (own.events ??= { status: 503 }),
      )
      .finally(() => {
        own.due = performance.now() + Math.max(EVENTS_EVERY_MS, 4 * (performance.now() - started));
        redraw();
      });
  }
  const [cascade, { stories }] = await Promise.all([
    get("cascades/", { id }, [404]),
    id ? get("stories", { post: id }) : { stories: [] },
  ]);
  own.story = stories[0];
  own.polled = cascade.polled_at != null; // Such a post has no events to ask for again.
  loadReasons(cascade, redraw);
  return { id, own, cascade };
}

export function render({ id, own, cascade }, status) {
  const back = backLink("/", "Posts");
  if (cascade.error) {
    return [
      back,
      heading(visible(id)),
      h(
        "div.card",
        unknown(status) ??
          empty(
            "No forecast for this cascade",
            status.at == null
              ? "It may have too few events so far, or have closed long ago. This page fills in if one comes."
              : "It had none at this moment. Choose a later one.",
          ),
      ),
    ];
  }
  const closed = cascade.kind === "final";
  const polled = cascade.polled_at != null;
  const age = ageNow(cascade, status.time);
  const events = own.events?.error || own.events?.status ? null : own.events;
  const instead = quiet(
    !own.events
      ? "Loading…"
      : own.events.status === 503
        ? "The events are in Redis, which does not answer."
        : "This post's events are not kept.",
  );
  const first = cascade.history.find((point) => point.kind === "checkpoint");
  const marks = cascade.alerts.slice(-1).map((alert) => instant(alert.age, "alert", "hot"));
  return [
    back,
    heading(
      cascade.post?.author ? accountLink(cascade.post.author) : visible(id),
      [
        badge(closed ? "closed" : "open", closed ? "" : "good"),
        cascade.platform && badge(visible(cascade.platform)),
        cascade.alerts.map(ruleBadge),
        `Posted ${moment(cascade.time - cascade.age)}`,
        !closed && `, ${span(age)} ago`,
        overperforming(cascade),
      ],
      cascade.url &&
        h(
          "a.button",
          { href: cascade.url, target: "_blank", rel: "noopener noreferrer" },
          "Open the post ↗",
        ),
    ),
    postCard(cascade.post),
    partOf(own.story),
    tiles(
      tile(
        closed ? "Final size" : polled ? "Count" : "Seen",
        count(cascade.observed),
        polled
          ? `as polled at the age of ${span(cascade.age - (cascade.time - cascade.polled_at))}`
          : closed
            ? `at the age of ${span(age)}`
            : `events, +${rate(cascade.growth)} a minute`,
      ),
      closed
        ? first && sizeTile(`Forecast at ${span(first.age)}`, first)
        : sizeTile("Forecast size", cascade),
      tile(
        polled ? "n*, what each one brings" : "n*, reposts per repost",
        fixed(cascade.n_star),
        `${nStarRange(cascade)}, ${regime(cascade)}`,
      ),
      !closed &&
        tile(
          "Chance to double",
          percent(cascade.p_double),
          `from ${count(cascade.forecast_from)} to ${count(2 * cascade.forecast_from)} or more`,
        ),
    ),
    laterCard(cascade),
    groupsCard(cascade),
    cascade.reactions && reactions(cascade),
    flagsOf(cascade).length > 0 &&
      h(
        "ul.flags",
        { "data-key": "flags" },
        flagsOf(cascade).map((flag) =>
          h("li", badge(flag), Object.hasOwn(FLAGS, flag) && FLAGS[flag]),
        ),
      ),
    reasonsCard(cascade),
    h(
      "div.pairs",
      { "data-key": "charts" },
      card(
        closed ? "Size" : "Size and forecast",
        polled ? "The polled count, by the post's age." : "Events so far, by the cascade's age.",
        fan(cascade, events, age, status.horizon, marks),
      ),
      card(
        "How the forecast moved",
        "The final size, as it was forecast at each age.",
        forecasts(cascade, age, marks),
      ),
      !polled &&
        card(
          "Who drove it",
          events?.drivers.length ? credit(events) : null,
          events ? drivers(events) : instead,
        ),
      (!closed || Boolean(events)) &&
        !polled && [
          card(
            "Events by follower count",
            events && events.events.length < events.total
              ? `${count(events.events.length)} of ${count(events.total)} events, with the largest accounts among them.`
              : "Each dot is a repost.",
            events ? scatter(events) : instead,
          ),
          card(
            "Intensity λ",
            "The events a minute that the latest fit expects. Each repost lifts it.",
            events ? intensity(events) : instead,
          ),
        ],
      card(
        "Branching factor n*",
        "The reposts that each repost brings, as estimated at each age.",
        branching(cascade, age),
      ),
      !closed && card("Outlook", null, outlook(cascade, age, status.horizon)),
      card("The fit", `Model: ${cascade.model}.`, fit(cascade)),
    ),
  ];
}

const reactions = ({ reactions: totals, age }) =>
  h(
    "p.reactions",
    { "data-key": "reactions" },
    Object.entries({ likes: "Likes", replies: "Replies", quotes: "Quotes", views: "Views" })
      .filter(([key]) => totals[key] != null)
      .map(([key, label]) => h("span", `${label} `, h("b", count(totals[key])))),
    h("span.quiet", `as last polled by the age of ${span(age)}`),
  );

const sizeTile = (label, record) =>
  tile(label, count(record.final_size), `80% range ${sizeRange(record)}`, "accent");

/** [age, size] for each span ahead of a record. */
const sizesAhead = ({ age, size_in }) =>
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

function fan(cascade, events, age, horizon, marks) {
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

function forecasts(cascade, age, marks) {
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

function branching({ history }, age) {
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

function scatter({ events, drivers, ages: steps }) {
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

function intensity({ ages: steps, intensity: rates }) {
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

function credit({ drivers: [original], read, total, traced, via_unseen: unseen }) {
  const reposts = `${read < total ? `first ${count(read)} ` : ""}reposts`;
  const share = (n) => percent(Math.min(n / Math.max(read - 1, 1), 1));
  const start = traced
    ? `By the platform's own record, ${share(traced)} of the ${reposts} came through another repost${unseen ? `, and ${count(unseen)} more through reposts that were not seen` : ""}.`
    : `By estimate, the original brought ${share(original.children)} of the ${reposts} directly.`;
  return `${start} These reposts led to the most others.`;
}

const drivers = ({ drivers: [, ...reposts], traced }) =>
  table(
    [
      [
        "Account",
        "",
        (one) =>
          one.author
            ? reposter(one.author)
            : h("span.quiet", `Repost ${count(one.number)}, unnamed`),
      ],
      ["At", "number", (one) => span(one.age)],
      ["Followers", "number", (one) => count(one.followers)],
      ["Led to", "number", (one) => (traced ? count : rate)(one.descendants)],
      ["Share", "number", (one) => percent(one.share)],
      bars("Share as a bar", "share", reposts),
    ],
    reposts,
  );

function outlook(cascade, age, horizon) {
  const sizes = sizesAhead(cascade)
    .filter(([at]) => at > age && !(at >= horizon))
    .map(([at, n]) => [`Size at the age of ${span(at)}`, count(n)]);
  const chances = Object.entries(cascade.p_pass).map(([size, chance]) => [
    `Chance to reach ${count(+size)}`,
    cascade.observed >= +size ? "reached" : percent(chance),
  ]);
  const last = [
    horizon ? `Size at ${span(horizon)}, when it closes` : "Size when it closes",
    count(cascade.final_size),
  ];
  return facts([...sizes, last, ...chances]);
}

const fit = ({ params }) =>
  facts(
    Object.entries(PARAMETERS)
      .filter(([key]) => key in params)
      .map(([key, [symbol, words]]) => [
        [h("b.symbol", symbol), words],
        params[key] >= 1000 ? count(params[key]) : params[key].toPrecision(3),
      ]),
  );

const facts = (rows) =>
  h(
    "dl.facts",
    rows.map(([term, value]) => h("div", h("dt", term), h("dd", value))),
  );
