// The rows that match a filter, and the block that a row is in.

import { getBlock, getHealth, getRows } from "./api.js";
import { card, el, eventLink, idLink, number, query, redraw, rowsAt, table, time, userText } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */
/** @typedef {import("./api.js").Token} Token */

const PAGE = 50;
const KINDS = [
  ["", "audit records"], ["served", "served"], ["refused", "refused"], ["notice", "notices"],
  ["breach", "breaches"], ["admin", "admin actions"], ["event", "other events"], ["all", "everything"],
];
/** Fields that have a column, or that only an event's own page shows. */
const ELSEWHERE = new Set([
  "timestamp", "kind", "action", "service", "count", "session_id", "master", "agent", "audit_id", "block",
  "event", "policy_version", "resets", "pardons", "violated_at", "until", "worker", "admin", "head", "digest",
  "tier", "entries", "proof",
]);
const AMOUNTS = new Set(["amount", "balance", "refund", "paymaster_fee", "worker_fee", "minimum", "to_owner", "to_reporter"]);

const getToken = async () => (await getHealth()).notation.token;

/** A field as text, and an amount exactly, in tokens. @param {string} name @param {unknown} value @param {Token} token */
function shown(name, value, { symbol, decimals }) {
  if (!AMOUNTS.has(name)) return String(value);
  const digits = String(value).padStart(decimals + 1, "0");
  const point = digits.length - decimals;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return `${digits.slice(0, point)}${fraction && "."}${fraction} ${symbol}`;
}

/** @param {Row} row @param {Token} token */
function cells(row, token) {
  const { session_id: session, master, service } = row;
  const bad = row.kind === "refused" || row.kind === "breach";
  const details = Object.entries(row).filter(([name, value]) => !ELSEWHERE.has(name) && (value ?? false) !== false);
  return [
    time(row.timestamp),
    el("span", { class: bad ? "id bad" : "id" }, bad && "✕ ", row.action),
    service && el("a", { href: rowsAt({ service }) }, userText(service)),
    number(row.count),
    session && idLink(session, { session }),
    master && idLink(master, { master }),
    details.length > 0 && userText(details.map(([name, value]) => `${name}=${shown(name, value, token)}`).join(" ")),
    row.tier,
    eventLink(row),
  ];
}

/** @param {Row[]} found @param {string} whenEmpty @param {Token} token */
function rowTable(found, whenEmpty, token) {
  const columns = ["Time", "Action", "Service", "Count", "Session", "Master", "Details", "Tier", "Event"];
  return table(columns, found.map((row) => cells(row, token)), whenEmpty);
}

/** Unix milliseconds as the value of a `datetime-local` field. @param {string | undefined} millis */
function localTime(millis) {
  const date = new Date(Number(millis));
  return Number.isNaN(date.getTime()) ? "" : date.toLocaleString("sv").replace(" ", "T");
}

/** @param {Record<string, string>} params */
function filterForm(params) {
  /** @param {string} name @param {HTMLElement} control */
  const labelled = (name, control) => el("label", {}, name[0].toUpperCase() + name.slice(1), control);
  const texts = ["session", "master", "agent", "service", "action"].map((name) =>
    labelled(name, el("input", { name, value: params[name], spellcheck: "false", autocapitalize: "off" })),
  );
  const times = ["since", "until"].map((name) =>
    labelled(name, el("input", { name, type: "datetime-local", step: 1, value: localTime(params[name]) })),
  );
  const select = el("select", { name: "kind" }, ...KINDS.map(([value, label]) => new Option(label, value)));
  select.value = params.kind ?? (params.all ? "all" : "");
  const tier = el("select", { name: "tier" }, ...["", "event", "checkpoint"].map((value) => new Option(value || "both", value)));
  tier.value = params.tier ?? "";
  const choices = [labelled("show", select), labelled("tier", tier)];
  const form = el("form", { role: "search" }, ...texts, ...choices, ...times, el("button", {}, "Filter"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const entered = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    const { kind, since, until, ...others } = Object.fromEntries(entered);
    const period = { since: since && Date.parse(since), until: until && Date.parse(until) };
    location.hash = rowsAt({ ...others, ...period, ...(kind === "all" ? { all: true } : { kind }) });
  });
  return form;
}

/** @param {[string, string | false | null | undefined][]} links */
function pager(links) {
  return el("nav", { "aria-label": "Paging" }, ...links.map(([label, href]) => href && el("a", { href }, label)));
}

/** @param {Record<string, string>} params @returns {import("./app.js").View} */
export function rows(params) {
  const results = el("div");
  return {
    nodes: [card("Filter", filterForm(params)), results],
    async refresh() {
      const [page, token] = await Promise.all([getRows({ ...params, newest: true, limit: PAGE }), getToken()]);
      const paging = pager([
        ["← Newest", params.after && rowsAt({ ...params, after: null })],
        ["Older →", page.next && rowsAt({ ...params, after: page.next })],
      ]);
      redraw(results, card("Rows, newest first", rowTable(page.rows, "No rows match this filter.", token), paging));
    },
  };
}

/** @param {[string, import("./dom.js").Child][]} fields */
function definitions(fields) {
  return el("dl", {}, ...fields.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

/** Every field of one event, in full. @param {Row} row @param {Token} token */
function eventCard(row, token) {
  const fields = Object.entries(row).filter(([, value]) => value !== null && value !== "");
  return card(`Event ${row.event}`, definitions(fields.map(([name, value]) => [name, userText(shown(name, value, token))])));
}

/** @param {Record<string, string>} params @returns {import("./app.js").View} */
export function block({ number: height = "", event, after }) {
  const [summary, chosen, events] = [el("div"), el("div"), el("div")];
  return {
    nodes: [summary, chosen, events],
    async refresh() {
      const stored = await getBlock(height);
      const within = { all: true, from_block: stored.number, to_block: stored.number };
      const before = Number(event) > 0 && `${stored.number}-${Number(event) - 1}`;
      const [page, first, token] = await Promise.all([
        getRows({ ...within, after, limit: PAGE }),
        getRows({ ...within, after: before, limit: 1 }),
        getToken(),
      ]);
      const facts = definitions([["hash", el("code", {}, stored.hash)], ["time", stored.time ? time(stored.time) : "–"]]);
      redraw(summary, card(`Block ${stored.number}`, facts));
      redraw(chosen, ...first.rows.filter((row) => String(row.event) === event).map((row) => eventCard(row, token)));
      const paging = pager([
        ["← First", after && `#/block?${query({ number: height, event })}`],
        ["More →", page.next && `#/block?${query({ number: height, event, after: page.next })}`],
      ]);
      redraw(events, card("Its events", rowTable(page.rows, "This block has no AgentKeys events.", token), paging));
    },
  };
}
