// The frame: it follows the server's stream, picks the page, and keeps that page fresh.

import * as account from "./account.js";
import * as accuracy from "./accuracy.js";
import * as alerts from "./alerts.js";
import * as cascade from "./cascade.js";
import { drawCharts } from "./charts.js";
import { h, patch } from "./dom.js";
import { clock, moment, name, percent, words } from "./format.js";
import * as group from "./group.js";
import * as groups from "./groups.js";
import { empty, loading as waiting } from "./parts.js";
import * as pipeline from "./pipeline.js";
import { arrive, leave } from "./places.js";
import * as ranking from "./ranking.js";
import * as rewind from "./rewind.js";
import { get, go, parameter, rewoundTo } from "./route.js";
import * as stories from "./stories.js";
import * as story from "./story.js";
import * as topics from "./topics.js";

const PAGES = {
  "/": ranking,
  "/stories": stories,
  "/topics": topics,
  "/groups": groups,
  "/alerts": alerts,
  "/accuracy": accuracy,
  "/pipeline": pipeline,
};
/** The pages of one thing, by the start of their paths. */
const DETAILS = { stories: story, cascades: cascade, groups: group, accounts: account };
const SILENCE_MS = 10_000,
  RETRY_MS = 1500,
  HIDDEN_MS = 20_000;
const $ = (id) => document.getElementById(id);
const page = () => PAGES[location.pathname] ?? DETAILS[location.pathname.split("/")[1]];

let status, heardAt, alertsSeen, shown, failure, source, timer;
let lost = false,
  paused = false,
  loading = false,
  path = location.pathname,
  at = rewoundTo();

function listen() {
  source?.close();
  clearTimeout(timer);
  if (document.hidden) {
    // A browser allows a host six connections, so a tab in the background holds none.
    timer = setTimeout(
      () =>
        get("status", { at: "" })
          .then(hear, () => {})
          .finally(listen),
      HIDDEN_MS,
    );
    return;
  }
  const giveUp = () => {
    source.close();
    lost = true;
    draw();
    wait(listen, RETRY_MS);
  };
  source = new EventSource(`${location.origin}/api/stream?predictions=0`);
  source.addEventListener("error", giveUp);
  source.addEventListener("status", ({ data }) => {
    wait(giveUp, SILENCE_MS);
    hear(JSON.parse(data));
  });
  source.addEventListener("alert", ({ data }) => {
    const alert = JSON.parse(data);
    if (!paused)
      $("announcer").textContent =
        `Alert ${alert.rule}: ${words(alert.post) ?? name(alert.cascade_id)}`;
  });
  wait(giveUp, SILENCE_MS);
}

function wait(then, milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(then, milliseconds);
}

function hear(news) {
  // What was there on arrival, or after a restart of the server, is not new.
  if (status?.kafka.state !== "live" || news.alerts < status.alerts) alertsSeen = news.alerts;
  [status, heardAt, lost] = [news, Date.now() / 1000, false];
  drawFrame();
  if (!document.hidden && !(paused && shown)) refresh();
}

async function refresh() {
  if (loading || !status) return;
  const address = location.href;
  loading = true;
  try {
    const then = await rewind.prepare(status, draw);
    const data = then.instead ? null : await page().load(() => paused || draw());
    if (address === location.href) [shown, failure] = [{ data, ...then }, null];
  } catch (error) {
    failure = error.message;
  }
  loading = false;
  if (address !== location.href) return refresh();
  draw();
  arrive();
}

function draw() {
  const focused = document.activeElement;
  drawFrame();
  patch(
    $("main"),
    shown
      ? [tabs(), shown.instead?.() ?? page().render(shown.data, { ...shown.status, paused })]
      : lost || failure
        ? h("div.card", empty("Not connected", "Trying again…"))
        : (rewind.waiting() ?? waiting()),
  );
  drawCharts();
  // Moving a row takes its focus away.
  if (focused !== document.activeElement && focused?.isConnected)
    focused.focus({ preventScroll: true });
}

/** Pages that export the same `section` share one link in the header. */
const sectionOf = (one) => (one === cascade ? ranking.title() : (one.section ?? one.title()));
const pagesOf = (one) =>
  Object.entries(PAGES).filter(([, other]) => sectionOf(other) === sectionOf(one));

const tabs = () =>
  pagesOf(page()).length > 1 &&
  h(
    "div.switcher.tabs",
    { role: "navigation", "aria-label": sectionOf(page()), "data-key": "tabs" },
    pagesOf(page()).map(([href, one]) =>
      h("a", { href, "aria-current": one === page() && "page" }, one.title()),
    ),
  );

function drawFrame() {
  if (page() === alerts && !document.hidden) alertsSeen = status?.alerts;
  const unseen = Math.max(status?.alerts - alertsSeen, 0) || 0;
  const warning = status?.health?.state === "warning" ? `${status.health.label} · ` : "";
  document.title = `${unseen ? `(${unseen}) ` : ""}${warning}${page().title()} · hawkes-stream`;
  document.body.classList.toggle("stale", lost && Boolean(shown));
  patch(
    $("nav"),
    Object.entries(PAGES)
      .filter(([href, one]) => pagesOf(one)[0][0] === href)
      .map(([href, one]) =>
        h(
          "a",
          { href, "aria-current": sectionOf(one) === sectionOf(page()) && "page" },
          sectionOf(one),
          one === alerts && unseen > 0 && h("span.unread", unseen, h("span.unseen", " new")),
        ),
      ),
  );
  const [word, tone] = condition();
  patch($("controls"), [
    h(
      "span.clock",
      { title: "The stream's own time, in your time zone" },
      status?.time != null && !rewoundTo() && moment(status.time),
    ),
    h(`span.state.${tone}`, { id: "state" }, word),
    rewind.button(status, drawFrame),
    !status?.log &&
      !rewoundTo() &&
      h("button", { type: "button", click: pause }, paused ? "Resume" : "Pause"),
    h(
      "button",
      { type: "button", click: switchTheme, "aria-label": "Switch between light and dark" },
      h("i.theme"),
    ),
  ]);
  patch($("rewind"), rewind.bar(status));
  patch(
    $("notices"),
    notices().map(([kind, lead, text]) => h(`p.notice.${kind}`, h("b", lead), " ", text)),
  );
}

function condition() {
  if (lost) return ["Disconnected", "bad"];
  if (!status || status.kafka.state === "connecting") return ["Connecting", ""];
  const { kafka, health } = status;
  if (health?.state === "warning") return [health.label, "bad"];
  if (rewoundTo()) return ["Rewound", "second"];
  if (status.log) return [health.label, ""];
  if (paused) return ["Paused", ""];
  if (kafka.state === "catching-up") return ["Catching up", ""];
  return health ? [health.label, health.feed.state === "live" ? "good" : ""] : ["Connecting", ""];
}

function notices() {
  if (lost) {
    return [
      [
        "bad",
        "The server does not answer.",
        `${shown ? `This is how things stood at ${clock(heardAt)}. ` : ""}Trying again…`,
      ],
    ];
  }
  if (!status) return [];
  const { kafka, health } = status;
  return [
    failure && ["bad", "This page could not be updated:", failure],
    ...(health?.problems ?? []).map(({ title, text }) => ["bad", title, text]),
    shown?.status.lacks && ["warn", "Some posts may be missing.", shown.status.lacks],
    health?.state === "ok" &&
      !status.log &&
      !rewoundTo() &&
      health.feed.state !== "live" && ["", `${health.label}.`, health.feed.text],
    kafka.state === "no-topics" &&
      status.open + status.closed > 0 && [
        "warn",
        "The topics are gone.",
        "This is what they last held.",
      ],
    kafka.state === "catching-up" && [
      "",
      status.log ? "Reading the log." : "Catching up.",
      `${percent(kafka.progress)} of ${status.log ? "its events" : "the earlier forecasts"} are read.`,
    ],
  ].filter(Boolean);
}

function pause() {
  paused = !paused;
  draw();
  if (!paused) refresh();
}

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (document.documentElement.dataset.theme || system) === "dark" ? "light" : "dark";
  theme(next === system ? "" : next);
}

/** Apply `chosen`, or else the stored choice. "" follows the system. */
function theme(chosen) {
  try {
    if (chosen != null) localStorage.setItem("theme", chosen);
    chosen = localStorage.getItem("theme");
  } catch {
    // Storage is forbidden, so the choice lasts as long as the tab.
  }
  document.documentElement.dataset.theme = chosen ?? "";
}

addEventListener("popstate", ({ isTrusted, state }) => {
  leave(PAGES[path]?.title(), isTrusted || state.returning);
  if (at !== rewoundTo()) {
    [at, shown, paused] = [rewoundTo(), null, false];
    draw();
  }
  if (path !== location.pathname || parameter("id")) {
    [path, shown, paused] = [location.pathname, null, false];
    patch($("main"), []);
    draw();
    $("main").focus({ preventScroll: true });
    scrollTo(0, 0);
  } else if (isTrusted || !state.replace) {
    // The fields take the new address's values, even one that is being typed in.
    draw();
    for (const field of $("main").querySelectorAll("input")) field.value = field.defaultValue;
  }
  refresh();
});

document.addEventListener("click", (event) => {
  if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  const row = getSelection().isCollapsed ? event.target.closest("tr") : null;
  const link = event.target.closest("a") ?? row?.querySelector("a[data-row]");
  const to = link && new URL(link.getAttribute("href"), link.baseURI); // It may be a link in a picture.
  if (!link || to.origin !== location.origin || link.hasAttribute("download")) return;
  event.preventDefault();
  if (to.hash) return $("main").focus();
  link.focus({ preventScroll: true }); // Its row is where going back returns to.
  go(to.href, { returning: link.matches(".back") });
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const rows = [...document.querySelectorAll("tbody a[data-row]")];
  const at = rows.indexOf(target);
  const typing = target.matches("input, select, textarea");
  if (document.querySelector("dialog[open]")) return;
  let next;
  if (key === "/" && !typing) next = $("search");
  else if ((key === "j" && !typing) || (key === "ArrowDown" && (target === $("search") || at >= 0)))
    next = rows[at + 1];
  else if ((key === "k" || key === "ArrowUp") && at >= 0) next = rows[at - 1] ?? $("search");
  if (next) {
    event.preventDefault();
    next.focus();
  }
});

addEventListener("edited", refresh);
addEventListener("resize", drawCharts);
document.addEventListener("visibilitychange", listen);
theme();
draw();
if (document.hidden)
  get("status", { at: "" }).then(
    (news) => (hear(news), refresh()),
    () => {},
  );
listen();
