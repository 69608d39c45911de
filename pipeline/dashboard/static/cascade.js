// The page of one cascade: its forecast, how that has moved, and the events behind it.

import { branching, fan, forecasts, intensity, scatter, sizesAhead } from "./cascade-charts.js";
import { instant } from "./charts.js";
import { h } from "./dom.js";
import {
  ageNow,
  count,
  fixed,
  moment,
  name,
  nStarRange,
  percent,
  rate,
  regime,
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
