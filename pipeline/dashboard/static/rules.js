// The rules on the Alerts page: their list, and the form that adds or changes one.

import { h } from "./dom.js";
import { attempt, deletion, dialog, field, send, sentence } from "./editing.js";
import { count, visible } from "./format.js";
import { badge, code, quiet, table } from "./parts.js";
import { recordColumns, recordNote } from "./record.js";
import { go, here, parameter } from "./route.js";
import { trialPanel, tryDraft } from "./trial.js";

const FEW = 8;
const path = (name) => `rules/${encodeURIComponent(name)}`;

const EXAMPLES = [
  ['text contains "acme" and final_size >= 200', "about Acme, and heading for 200"],
  ["text contains brands and top 5 a day", "the day's largest of a watchlist"],
  ["story_final_size >= 1000 once a story", "one alert for each large story"],
  ['author in ["ann", "bo"] at once', "as soon as they post"],
  ["p_pass(1000) >= 70% to slack", "likely to pass 1,000; to one receiver"],
];

/** Open the form for a rule of the list, or for a new one that starts from a draft. */
export function openRule({ editing }, rule, draft = "") {
  const fixed = rule?.source === "settings";
  const writable = editing !== "off" && !fixed;
  const typing = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  const name = h("input", { ...typing, required: true, maxlength: 100 });
  const text = h("textarea.code", { ...typing, required: true, rows: 3 }, rule?.text ?? draft);
  text.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    if (writable) text.form.requestSubmit();
    else tryDraft(() => text.value);
  });
  const save = () =>
    send("PUT", path(rule?.name ?? name.value.trim()), { rule: text.value }, rule?.revision ?? 0);
  dialog({
    title: rule ? `The rule ${visible(rule.name)}` : writable ? "A new rule" : "Try a rule",
    body: [
      fixed &&
        quiet(
          "This rule is set by flags or hawkes.toml, so it cannot be changed here. ",
          "To be rid of the default rules, start with ",
          code("--alerts none"),
          ".",
        ),
      writable && !rule && field("Name", name, "Its alerts go by this name."),
      field(
        "Rule",
        text,
        writable && rule && "A post for which it has fired will not raise it again.",
      ),
      h(
        "details",
        h("summary", "Examples"),
        h(
          "dl.words",
          EXAMPLES.map(([example, meaning]) => [h("dt", code(example)), h("dd", meaning)]),
        ),
      ),
    ],
    error: rule?.problem,
    submit: writable && ["Save", save],
    other:
      writable &&
      rule &&
      deletion(`the rule ${visible(rule.name)}`, "Its past alerts stay.", () =>
        send("DELETE", path(rule.name), undefined, rule.revision),
      ),
    after: h(
      "section.trying",
      h("h2", "What would it have done?"),
      h("small", "A trial on past forecasts. Nothing is sent or turned on."),
      trialPanel(() => text.value),
    ),
  });
  if (draft) tryDraft(() => text.value);
}

function stateOf(rule, judged) {
  if (rule.problem) return badge("Not used", "bad");
  if (rule.source === "settings") return badge("Read-only");
  if (!rule.in_force && judged) return badge(rule.paused ? "Pausing…" : "Not in force yet", "warn");
  return rule.paused && badge("Paused", "warn");
}

/** A button whose name for a screen reader says what it acts on. */
export const action = (text, name, click) =>
  h("button", { type: "button", "aria-label": `${text} ${visible(name)}`, click }, text);

function actions(book, rule) {
  if (rule.source === "settings" || book.editing === "off")
    return action("View", rule.name, () => openRule(book, rule));
  const verb = rule.paused ? "Resume" : "Pause";
  const toggle = () =>
    attempt(`Could not ${verb.toLowerCase()} ${visible(rule.name)}`, () =>
      send("PUT", path(rule.name), { paused: !rule.paused }),
    );
  return [action(verb, rule.name, toggle), action("Edit", rule.name, () => openRule(book, rule))];
}

function standing({ revision, worker_revision: reached, in_force, editing }) {
  const off = editing === "off" && [
    " To edit here, start the dashboard with ",
    code("--edit-token"),
    ".",
  ];
  if (reached == null)
    return [h("b.warn", "No worker is judging these rules."), " One that starts takes them.", off];
  if (!in_force)
    return [
      h("b.warn", "The last change is not in force yet."),
      ` The worker is at revision ${reached} of ${revision}.`,
      off,
    ];
  return [revision ? `Revision ${revision} is in force.` : "These are in force.", off];
}

/** The columns of a record. A narrow page has no headings, so there each cell names itself. */
const RECORD = recordColumns().map(([title, classes, cell], place) => [
  title,
  classes,
  (one) => (one.fired ? [h("span.narrow", title), cell(one)] : !place && h("small", "Never fired")),
]);

/** The records of deleted rules, and of texts that have since been changed. */
function earlier(rules) {
  const records = rules.flatMap((one) => (one.source === "past" ? [one] : one.earlier));
  const named = (one) => [
    h("b", visible(one.rule)),
    h("small.code", visible(one.rule_text ?? "Its text was not recorded.")),
  ];
  const open = parameter("earlier") === "shown";
  return (
    records.length > 0 && [
      h(
        "a.more",
        { href: here({ earlier: open ? "" : "shown" }), "aria-expanded": `${open}` },
        `${open ? "Hide" : "Show"} earlier rules and texts (${count(records.length)})`,
      ),
      open && table([["Earlier rule", "name", named], ...RECORD], records),
    ]
  );
}

export function rulesCard(book, { redis, log }) {
  const current = book.rules.filter((one) => one.source !== "past");
  const wanted = parameter("rule").trim().toLowerCase();
  // What is wrong comes first, and then what was changed last, so that neither is out of sight.
  const many = current.length > FEW;
  const found = current.filter((one) => `${one.name} ${one.text}`.toLowerCase().includes(wanted));
  const first = found.toSorted((a, b) => !!b.problem - !!a.problem || b.revision - a.revision);
  const kept = new Set(parameter("rules") === "all" ? found : first.slice(0, FEW));
  const described = (one) => [
    h("b", visible(one.name)),
    " ",
    stateOf(one, book.worker_revision != null),
    h("small.code", visible(one.text)),
    one.problem && h("small.problem", sentence(one.problem)),
  ];
  return h(
    "section.card.rules",
    h(
      "header.with-button",
      h(
        "div",
        h("h2", "Rules"),
        h(
          "p",
          { id: "standing" },
          log
            ? [
                "The log was judged by these. To change them, start again with ",
                code("--alerts"),
                ".",
              ]
            : redis.state === "live"
              ? standing(book)
              : "These cannot be checked or changed until Redis answers.",
        ),
      ),
      h(
        "button.primary",
        { type: "button", click: () => openRule(book) },
        book.editing === "off" ? "Try a rule" : "Add a rule",
      ),
    ),
    (many || wanted !== "") &&
      h(
        "div.toolbar",
        h("input", {
          id: "search",
          type: "search",
          "aria-label": "Find a rule",
          placeholder: `Find one of ${count(current.length)} rules  ( / )`,
          value: parameter("rule"),
          input: ({ target }) => go(here({ rule: target.value }), { replace: true }),
        }),
      ),
    found.length
      ? table(
          [
            ["Rule", "name", described],
            ...RECORD,
            [h("span.unseen", "Actions"), "actions", (one) => h("div", actions(book, one))],
          ],
          found.filter((one) => kept.has(one)),
          (one) => `${one.source} ${one.name}`,
        )
      : quiet(wanted ? "No rule matches." : "There are no rules."),
    kept.size < found.length &&
      h("a.more", { href: here({ rules: "all" }) }, `Show all ${count(found.length)}`),
    earlier(book.rules),
    book.rules.some((one) => one.fired) && h("small.note", recordNote),
  );
}
