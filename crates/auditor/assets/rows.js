// The rows that match a filter, and the block that a row is in.

import { Refusal, getBlock, getHealth, getRows, getTotal } from "./api.js";
import {
  again, amount, at, capital, card, cardWith, counted, download, el, facts, heading, idLink, link, note, number, pager,
  query, table, time, userText, utc, words,
} from "./dom.js";

/** @typedef {import("./api.js").Row} Row */
/** @typedef {import("./api.js").Token} Token */
/** @typedef {import("./dom.js").Fields} Fields */

const PAGE = 50;
/** How long a page of rows waits for their total. A later refresh shows one that takes longer. */
const TOTAL_MS = 700;
const KINDS = [
  ["", "audit records"], ["served", "served"], ["refused", "refused"], ["notice", "notices"],
  ["breach", "breaches"], ["admin", "admin actions"], ["event", "other events"], ["all", "everything"],
];
const TEXTS = ["session", "master", "agent", "worker", "service", "action"];
/** Fields that have a column, or that only an event's own page shows. */
const ELSEWHERE = new Set([
  "timestamp", "kind", "action", "service", "count", "session_id", "master", "agent", "audit_id", "block", "event", "tier",
  "policy_version", "resets", "pardons", "violated_at", "worker", "admin", "head", "digest", "entries", "proof", "root",
  "cost", "spend", "signature", "call",
]);
const AMOUNTS = new Set(["amount", "balance", "refund", "paymaster_fee", "worker_fee", "minimum", "to_owner", "to_reporter"]);
const TIMES = new Set(["timestamp", "expires_at", "until", "violated_at", "due", "free_at"]);
const MONEY = new Set(["spend", "held", "spent", "budget"]);
/** Why each kind of request is refused. @type {Record<string, (row: Row) => string>} */
const CAUSES = {
  rate_limit_exceeded: (row) => `the session's rate, at ${row.attempted_rate} attempts a minute`,
  quota_exceeded: (row) => {
    if (row.budget) return `the ${row.of_master ? "master" : "session"}'s budget of $${row.budget}`;
    // Only those two name a service. The record does not say which it was.
    return row.service ? "the session's daily cost, or a child's budget" : `the master's quota of ${words(String(row.meter))}s`;
  },
  peer_limit_exceeded: () => "the agent's limit on messages to peers",
  audit_budget_exhausted: () => "the master's audit budget",
  not_allowed: (row) => (row.unpriced ? "a budget, since the model has no price" : "the session's rules, or no approval"),
  out_of_scope: () => "the session's scope",
  not_found: () => "the lack of that secret",
  unreadable: () => "a secret that cannot be decrypted",
  timed_out: () => "the master's timeout",
  under_review: () => "the review of the master",
  banned: () => "a ban",
  session_ended: () => "the session's end",
  flagged: (row) => `the screen, for ${words(String(row.flag))}`,
};

/** A link to wherever the reader came from. */
export const back = () => el("a", { href: at("/"), class: "back", "data-back": true, "aria-label": "Back", title: "Back" }, "←");

/** @param {Row} row */
export function eventLink({ block: height, event, tier }) {
  const text = tier === "event" ? `${height}-${event}` : `${height}-leaf`;
  return el("a", { class: "id", href: at("/block", { number: height, event }), title: `${height}-${event}` }, text);
}

/** A field as a person reads it. @param {string} name @param {unknown} value @param {Token} token */
function fieldText(name, value, token) {
  if (AMOUNTS.has(name)) return amount(String(value), token);
  if (TIMES.has(name)) return value === 0 ? "none" : (time(Number(value)).textContent ?? "");
  return MONEY.has(name) ? `$${value}` : [value].flat().join(", ");
}

/** @param {Row} row @param {Token} token */
function details(row, token) {
  if (row.kind === "refused" && Object.hasOwn(CAUSES, row.action)) return `Refused by: ${CAUSES[row.action](row)}`;
  const fields = Object.entries(row).filter(([name, value]) => !ELSEWHERE.has(name) && (value ?? false) !== false);
  return fields.map(([name, value]) => (value === true ? name : `${name}=${fieldText(name, value, token)}`)).join(" ");
}

/** @param {Row[]} found @param {string} whenEmpty @param {Token} token */
export function rowTable(found, whenEmpty, token) {
  /** @type {import("./cards.js").Line[]} */
  const lines = found.map((row) => {
    const { session_id: session, master, agent, service, cost, spend } = row;
    const [bad, said] = [row.kind === "refused" || row.kind === "breach", details(row, token)];
    return [
      `${row.block}-${row.event}`,
      time(row.timestamp, false),
      el("span", { class: "marked" }, el("span", { class: bad ? "id bad" : "id" }, bad && "✕ ", row.action), said && el("small", {}, userText(said))),
      service && link(at("/rows", { service }), userText(service)),
      number(row.count),
      typeof cost === "number" && number(cost),
      typeof spend === "string" && `$${spend}`,
      session && idLink("session", session),
      agent && idLink("agent", agent),
      // An admin's row has any user there.
      master && idLink(row.kind === "admin" ? "find" : "master", master),
      row.tier,
      eventLink(row),
    ];
  });
  const columns = ["Time", "Action", "Service", ">Count", ">Tokens", ">Spent", "Session", "Agent", "Master", "Tier", "Event"];
  return table(columns, lines, whenEmpty);
}

/** The filter in a line. @param {Record<string, string>} filter */
function described(filter) {
  const each = Object.entries(filter).filter(([name]) => name !== "to_piece").map(([name, value]) => {
    if (name === "since" || name === "until") return `${name} ${time(Number(value)).textContent}`;
    const short = value.length > 40 && name !== "action" ? `${value.slice(0, 8)}…${value.slice(-4)}` : value.replaceAll(",", ", ");
    return { all: "every kind", sessionless: "no session", serviceless: "no service" }[name] ?? `${words(name)} ${short}`;
  });
  return each.join(" · ") || "all audit records";
}

/** It is folded, unless it has a mistake. @param {Record<string, string>} filter @param {boolean} open */
function filterForm(filter, open) {
  /** @param {string} name @param {HTMLElement} control */
  const labelled = (name, control) => el("label", {}, capital(name), control);
  /** @param {string} name @param {string[][]} choices @param {string} chosen */
  const select = (name, choices, chosen) =>
    el("select", { name }, ...choices.map(([value, label]) => new Option(label, value, value === chosen, value === chosen)));
  const texts = TEXTS.map((name) => labelled(name, el("input", { name, value: filter[name], spellcheck: "false", autocapitalize: "off" })));
  const times = ["since", "until"].map((name) =>
    labelled(`${name} (UTC)`, el("input", { name, type: "datetime-local", step: 1, value: utc(Number(filter[name])) })),
  );
  const form = el("form", { class: "filter" },
    ...texts,
    labelled("show", select("kind", KINDS, filter.kind ?? (filter.all ? "all" : ""))),
    labelled("tier", select("tier", [["", "both"], ["event", "event"], ["checkpoint", "checkpoint"]], filter.tier ?? "")),
    ...times,
    el("button", { class: "main" }, "Filter"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const entered = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    const { kind, since, until, ...others } = Object.fromEntries(entered);
    const period = { since: since && Date.parse(`${since}Z`), until: until && Date.parse(`${until}Z`) };
    location.hash = at("/rows", { ...others, ...period, ...(kind === "all" ? { all: true } : { kind }) });
  });
  const summary = el("summary", {}, el("strong", {}, "Filter "), userText(described(filter)));
  return el("details", { class: "card", open, "data-key": query(filter) }, summary, form);
}

/**
 * The latest total that was asked for. It is asked again when there is a newer row, unless it is under way or was cut short.
 * @type {{key: string, newest: string, isKept: boolean, total: Promise<import("./api.js").Total>} | undefined}
 */
let counting;

/** @param {Record<string, string>} filter @param {string} newest */
async function totalLine(filter, newest) {
  const key = query(filter);
  if (counting?.key !== key || (counting.newest !== newest && !counting.isKept)) {
    /** @type {NonNullable<typeof counting>} */
    const asked = { key, newest, isKept: true, total: getTotal({ ...filter, newest: true }) };
    counting = asked;
    asked.total.then((total) => (asked.isKept = total.next !== null), () => (asked.key = ""));
  }
  const total = await Promise.race([counting.total, new Promise((done) => void setTimeout(done, TOTAL_MS))]);
  if (!total) return "Counting…";
  const { rows: many, count, sums, next } = /** @type {import("./api.js").Total} */ (total);
  const parts = [
    count !== many && `a count of ${number(count)}`,
    sums.calls > 0 && `${counted(sums.calls, "call")}, ${counted(sums.tokens, "token")} and $${sums.spend}`,
  ];
  const said = parts.filter(Boolean).join(", ");
  if (next) return `Over ${counted(many, "row")}.${said && ` The newest ${number(many)} have ${said}.`} A download has them all.`;
  return `${counted(many, "row")}${said && `, with ${said}`}.`;
}

/** @type {import("./app.js").Page} */
export async function rows({ after, ...others }) {
  const filter = Object.fromEntries(Object.entries(others).filter(([name]) => name !== "hours"));
  const title = heading([back(), "Rows"]);
  const answers = Promise.all([getRows({ ...filter, after, newest: true, limit: PAGE }), getHealth()]);
  const answer = await answers.catch((error) => (error instanceof Refusal ? error : Promise.reject(error)));
  if (answer instanceof Refusal) {
    return [title, el("p", { class: "notice", role: "alert" }, userText(capital(answer.message))), filterForm(filter, true)];
  }
  const [page, health] = answer;
  const total = await totalLine(filter, `${page.rows[0]?.block}-${page.rows[0]?.event}`);
  const isPinned = Number(filter.to_block) < health.block;
  const files = el("div", { class: "buttons" }, download("CSV", "rows.csv", filter), download("JSON Lines", "rows.jsonl", filter));
  return [
    title,
    filterForm(filter, false),
    cardWith("Rows, newest first", files,
      el("p", { id: "total" }, el("span", {}, total), " ", isPinned && link(again({ to_block: null, to_piece: null, after: null }), "Add later blocks")),
      rowTable(page.rows, "No rows match this filter.", health.notation.token),
      pager([["← Newest", after && again({ after: null })], ["Older →", page.next && again({ after: page.next })]]),
    ),
  ];
}

/** @type {import("./app.js").Page} */
export async function block({ number: height = "-", event, after }) {
  const stored = await getBlock(height);
  const within = { all: true, from_block: stored.number, to_block: stored.number };
  const before = Number(event) > 0 && `${stored.number}-${Number(event) - 1}`;
  const [page, first, { notation: { token } }] = await Promise.all([
    getRows({ ...within, after, limit: PAGE }),
    getRows({ ...within, after: before, limit: 1 }),
    getHealth(),
  ]);
  const chosen = first.rows.find((row) => String(row.event) === event);
  const fields = Object.entries(chosen ?? {}).filter(([, value]) => value !== null && value !== "");
  const every = facts(fields.map(([name, value]) => [name, userText(fieldText(name, value, token))]));
  return [
    heading([back(), `Block ${stored.number}`]),
    card("The block", facts([["hash", el("code", {}, stored.hash)], ["time", stored.time ? time(stored.time) : null]])),
    event && card(`Event ${event}`, chosen ? every : note("This block has no such row.")),
    card("Its rows",
      rowTable(page.rows, "This block has no AgentKeys events.", token),
      pager([["← First", after && again({ after: null })], ["More →", page.next && again({ after: page.next })]]),
    ),
  ];
}
