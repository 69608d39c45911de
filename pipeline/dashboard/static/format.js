// Numbers, times and ids as people read them.

const UNKNOWN = "–";
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const hours = new Intl.DateTimeFormat(undefined, {
  hour: "2-digit",
  minute: "2-digit",
  hourCycle: "h23",
  timeZoneName: "short",
});
const days = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

export const count = (n) => (n == null ? UNKNOWN : (n < 1e7 ? whole : brief).format(n));
export const short = (n) => (n == null ? UNKNOWN : brief.format(n));
export const rate = (n) => (n == null || n >= 10 ? count(n) : n < 0.005 ? "0" : rough.format(n));
export const fixed = (n) => (n == null ? UNKNOWN : n.toFixed(2));
export const range = (low, high, spell = count) => `${spell(low)}–${spell(high)}`;
export const sizeRange = (record) => range(record.final_size_low, record.final_size_high);
export const nStarRange = (record) => range(record.n_star_low, record.n_star_high, fixed);
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

export function percent(share) {
  if (share > 0 && share < 0.005) return "<1%";
  return share >= 0.995 && share < 1 ? ">99%" : `${whole.format(100 * share)}%`;
}

export function span(seconds) {
  for (const [unit, length] of [
    ["d", 86400],
    ["h", 3600],
  ]) {
    if (seconds >= length) return `${+(seconds / length).toFixed(1)} ${unit}`;
  }
  return seconds >= 60
    ? `${Math.floor(seconds / 60)} min`
    : `${Math.max(Math.round(seconds), 0)} s`;
}

/** The seconds in a label of `size_in`, such as "1h". */
export const seconds = (label) =>
  parseFloat(label) * ({ d: 86400, h: 3600, m: 60 }[label.at(-1)] ?? 1);

export const clock = (time) => hours.format(1000 * time);
export const moment = (time) => `${days.format(1000 * time)}, ${clock(time)}`;

/** Spell out a text's control characters, and those that turn text around. */
export const visible = (text) =>
  text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** A post's text, or else its link's title, as one line; undefined if it has none. */
export function words(post) {
  const text = post?.withheld_for
    ? `Withheld for the label ${post.withheld_for}`
    : (post?.text ?? post?.link_title);
  return text ? visible(text.replace(/\s+/g, " ")) : undefined;
}

/** An id as it is shown. Bluesky's differ at their end, which a narrow column would cut off. */
export function name(id) {
  const post = /^at:\/\/(did:[^/]+)\/app\.bsky\.feed\.post\/([^/]+)$/.exec(id);
  return visible(post ? `${post[2]} · ${post[1]}` : id);
}

/** The address of a cascade's page. A browser would resolve "." and ".." in a path. */
export const address = (id, kind = "cascades") =>
  `/${kind}/${/^\.\.?$/.test(id) ? "?id=" : ""}${encodeURIComponent(id)}`;

export const accountAddress = (name) => address(name, "accounts");

/** A cascade's age by the stream's clock, which runs on between its records. */
export const ageNow = (record, now) =>
  record.kind === "final" ? record.age : record.age + Math.max((now ?? 0) - record.time, 0);

export function regime({ n_star }) {
  if (n_star >= 1) return "self-sustaining";
  return n_star >= 0.8 ? "long chains" : n_star >= 0.5 ? "short chains" : "mostly direct";
}
