// The first page: everything at a glance. And any of its lists in full.

import { getSummary } from "./api.js";
import { TOP, alerts, crowdNote, hours, period, periodHeading, sessions, spenders, users, within, workers } from "./cards.js";
import { chart } from "./chart.js";
import {
  again, at, card, cardWith, download, el, gauge, idLink, link, note, number, pager, pair, span, table, time, userText, words,
} from "./dom.js";
import { SUM_COLUMNS, sumCells, sumTiles, tileParts } from "./figures.js";
import { back, eventLink } from "./rows.js";

/** @typedef {import("./api.js").Summary} Summary */
/** @typedef {import("./api.js").State} State */
/** @typedef {import("./cards.js").Line} Line */

const PAGE = 50;
const FEES = "audit_batch_paid,checkpointed";

function welcome() {
  const what = `This is an AgentKeys auditor. Masters give agents limited access to secrets, and workers record each read, call and
    refusal on a chain. This page shows who spent what, and whether the workers kept to the rules.`;
  const next = "No worker has recorded anything on this chain yet. A request shows here a few seconds after it is made. ";
  return card("Nothing to audit yet", el("p", {}, what), el("p", {}, next, link("manual.txt", "The manual"), " shows how to make the first."));
}

/** @param {string} label @param {string} value @param {string} below @param {string} href */
const reading = (label, value, below, href, alarm = false) =>
  el("a", { class: alarm ? "tile alarm" : "tile", href }, ...tileParts(label, value, below));

/** @param {State} state */
function paymaster({ paymaster: { balance, low, burn_per_day: burn, burn_since: since, days_left: days }, token }) {
  /** Rounded down, so that it never shows more than there is. @param {string} units @param {number} digits */
  const round = (units, digits) => {
    const whole = Number(units.slice(0, digits).padEnd(units.length, "0")) / 10 ** token.decimals;
    return whole.toLocaleString("en", { notation: whole < 1e7 ? "standard" : "compact", maximumSignificantDigits: digits });
  };
  const left = days === null ? "–" : days > 9_999 ? "9,999+" : number(Number(days.toFixed(days < 10 ? 1 : 0)));
  const [fees, all] = [at("/rows", { action: FEES, since }), at("/rows", { action: `${FEES},paymaster_funded,paymaster_withdrawn` })];
  return [
    reading("Paymaster", round(balance, 7), `${token.symbol} now${low ? ", under its low mark" : ""}`, all, low),
    reading("Burn rate", round(burn, 3), `${token.symbol} a day, by the last 24 hours`, fees),
    reading("Days left", left, days === null ? "nothing spent in 24 hours" : "at that rate", fees, (days ?? 7) < 7),
  ];
}

/** @param {Summary} summary */
function log({ lag, state }) {
  const late = lag
    ? reading("Audit lag", lag.millis < 120_000 ? `${(lag.millis / 1000).toFixed(1)} s` : span(lag.millis), `in block ${number(lag.block)}`, at("/block", { number: lag.block }))
    : reading("Audit lag", "–", "no reads or calls yet", at("/rows"));
  const files = el("div", { class: "buttons" },
    download(`Report of the ${period()}`, "report.html", { hours: hours() }),
    download("Export for audit verify", "export.jsonl", {}),
  );
  return cardWith("The log", files, el("div", { class: "tiles" }, late, ...(state ? paymaster(state) : [])));
}

/** @param {Summary} summary */
function offenders(summary) {
  /** @type {Line[]} */
  const lines = summary.offenders.map(({ session_id: session, master = "", sums }) => [
    session ?? master,
    session ? idLink("session", session) : el("span", { class: "zero" }, "none"),
    idLink("master", master),
    ...sumCells(sums, { ...(session ? { session } : { master, sessionless: true }), ...within(summary) }),
  ]);
  return card("Top offenders", table(["Session", "Master", ...SUM_COLUMNS], lines, "Nobody was refused."));
}

/** @param {State} state */
function classes({ classes: all }) {
  const accounts = all.reduce((sum, { total }) => sum + total, 0);
  const listed = all.filter(({ total }) => total > 0).map(({ class: name, total, top }) => {
    const summary = el("summary", {}, el("span", { class: "label" }, name), gauge(total / accounts, false), number(total));
    const links = el("p", { class: "ids" }, ...top.map(({ account, role }) => idLink(role, account)));
    return el("details", { "data-key": name }, summary, links, total > top.length && note(`The first ${top.length}.`));
  });
  return card("Trust classes", ...(accounts ? listed : [note("No masters or agents yet.")]));
}

/** @param {Summary} summary */
function admin({ admin: latest }) {
  /** @type {Line[]} */
  const lines = latest.map((row) => {
    const about = row.master ?? row.worker;
    return [
      `${row.block}-${row.event}`,
      time(row.timestamp, false),
      words(row.action),
      typeof about === "string" && idLink(row.master ? "find" : "worker", about),
      typeof row.reason === "string" && userText(row.reason),
      eventLink(row),
    ];
  });
  return card("Latest admin actions", table(["Time", "Action", "About", "Reason", "Event"], lines, "No admin has acted."));
}

/** @type {import("./app.js").Page} */
export async function overview() {
  const summary = await getSummary({ hours: hours(), top: TOP });
  const { state, has_records: hasRecords } = summary;
  return [
    periodHeading(summary, "Overview"),
    !hasRecords && welcome(),
    alerts(summary.alerts, summary.health.block),
    sumTiles(summary.totals, within(summary), period()),
    crowdNote(summary),
    hasRecords && chart(summary, within(summary)),
    sessions(summary),
    pair(spenders(summary, ["agent", "master", "session", "service"]), offenders(summary)),
    state && pair(workers(summary, state), users(summary, state)),
    pair(admin(summary), state && classes(state)),
    log(summary),
  ];
}

/** @type {import("./app.js").Page} */
export async function list({ of, skip: skipped = "0", master, agent }) {
  const scope = master ? { master } : { agent };
  const summary = await getSummary({ hours: hours(), skip: skipped, top: PAGE, ...scope });
  const { state, by } = summary;
  /** @returns {[{total: number} | undefined, import("./dom.js").Child]} */
  const chosen = () => {
    if (Object.hasOwn(by, of)) return [by[of], spenders(summary, [of], scope)];
    if (state && of === "users") return [state.users, users(summary, state)];
    if (state && of === "workers") return [state.workers, workers(summary, state)];
    return [state?.sessions, sessions(summary, scope)];
  };
  const [[{ total } = { total: 0 }, node], skip] = [chosen(), Number(skipped)];
  const whose = (master || agent) && el("span", {}, " of ", idLink(master ? "master" : "agent", master || agent));
  return [
    periodHeading(summary, back(), `${number(Math.min(skip + 1, total))} to ${number(Math.min(skip + PAGE, total))} of ${number(total)}`, whose),
    crowdNote(summary),
    node,
    pager([
      ["← Previous", skip > 0 && again({ skip: Math.max(0, skip - PAGE) })],
      ["Next →", skip + PAGE < total && again({ skip: skip + PAGE })],
    ]),
  ];
}
