// The first page: everything at a glance, and a way from each figure to its rows.

import { getSummary } from "./api.js";
import { chart } from "./chart.js";
import {
  card, el, empty, eventLink, gauge, idLink, number, redraw, rowsAt, table, time, userText, words,
} from "./dom.js";

/** @typedef {import("./api.js").Summary} Summary */
/** @typedef {import("./api.js").State} State */

const PERIODS = [["1", "1 hour"], ["24", "24 hours"], ["168", "7 days"], ["720", "30 days"]];

/** The rows behind each kind of alert. @type {Record<string, import("./dom.js").Fields>} */
const EVIDENCE = {
  sustained_refusals: { kind: "refused" },
  breach: { kind: "breach" },
  flagged: { action: "flagged" },
  budget_nearly_spent: { action: "budget_reached" },
  budget_spent: { action: "budget_reached" },
  under_review: { action: "escalated" },
  paymaster_low: { action: "audit_batch_paid" },
  bond_low: { action: "bond_expected" },
  log_behind: { action: "checkpointed", master: null },
};

/** @param {string} label @param {string} value @param {string} note @param {string} href */
function tile(label, value, note, href, alarm = false) {
  const parts = [el("small", {}, label), el("strong", {}, value), el("small", {}, note)];
  return el("a", { class: alarm ? "tile alarm" : "tile", href }, ...parts);
}

/** @param {State} state @param {number} since */
function paymasterTiles({ paymaster, token }, since) {
  /** @param {number} value */
  const round = (value) =>
    value.toLocaleString("en", { notation: value < 1e6 ? "standard" : "compact", maximumSignificantDigits: 6 });
  const amount = (/** @type {string} */ units) => Number(units) / 10 ** token.decimals;
  const days = paymaster.days_left;
  const left = days === null ? "–" : days > 9_999 ? "9,999+" : number(Number(days.toFixed(days < 10 ? 1 : 0)));
  const burn = round(Number(amount(paymaster.burn_per_day).toPrecision(3)));
  const fees = rowsAt({ action: "audit_batch_paid", since });
  const note = paymaster.low ? `${token.symbol}, under its low mark` : token.symbol;
  return [
    tile("Paymaster", round(amount(paymaster.balance)), note, fees, paymaster.low),
    tile("Burn rate", burn, `${token.symbol} a day`, fees),
    tile("Days left", left, days === null ? "nothing spent in a day" : "at that rate", fees, (days ?? 7) < 7),
  ];
}

/** @param {Summary} summary */
function tiles({ series, since, lag, state }) {
  const reads = series.reduce((sum, point) => sum + point.reads, 0);
  const refusals = series.reduce((sum, point) => sum + point.refusals, 0);
  const lagNote = lag ? `in block ${number(lag.block)}` : "no reads yet";
  const lagRows = lag ? `#/block?number=${lag.block}` : rowsAt({});
  return [
    tile("Reads", number(reads), "credentials served", rowsAt({ action: "read", since })),
    tile("Refusals", number(refusals), "of any request", rowsAt({ kind: "refused", since }), refusals > 0),
    tile("Audit lag", lag ? `${(lag.millis / 1000).toFixed(1)} s` : "–", lagNote, lagRows),
    ...(state ? paymasterTiles(state, since) : []),
  ];
}

/** @param {Summary} summary */
function alerts({ alerts: open }) {
  const rows = open.map(({ kind, subject, message, opened_at }) => {
    const filter = { [subject.startsWith("0x") ? "session" : "master"]: subject, ...EVIDENCE[kind] };
    const name = el("a", { class: "bad", href: rowsAt(filter) }, words(kind));
    return [name, subject && idLink(subject, filter), userText(message), time(opened_at)];
  });
  const node = card("Open alerts", table(["Alert", "About", "What happened", "Since"], rows, "Nothing unusual."));
  node.classList.toggle("alarm", open.length > 0);
  return node;
}

/** @param {Summary} summary */
function offenders({ offenders: top, since }) {
  const rows = top.map(({ session_id: session, master, refusals, reads }) => [
    session ? idLink(session, { session, kind: "refused", since }) : "none",
    idLink(master, { master, kind: "refused", since }),
    el("span", { class: "id" }, gauge(refusals / top[0].refusals, true), number(refusals)),
    number(reads),
  ]);
  return card("Top offenders", table(["Session", "Master", "Refusals", "Reads"], rows, "Nobody was refused."));
}

/** @param {{total: number, top: unknown[]}} list */
const rest = ({ total, top }) => total > top.length && empty(`The first ${top.length} of ${number(total)}.`);

/** @param {State} state @param {number} since */
function sessions({ sessions: list }, since) {
  const rows = list.top.map(({ session_id: session, master, tier, services, limit, use }) => {
    const against = (/** @type {number} */ reads) =>
      el("span", { class: "id" }, gauge(reads / limit, reads >= limit), `${number(reads)} / ${number(limit)}`);
    const more = services.length > 3 ? ` and ${services.length - 3} more` : "";
    const refused = el("a", { class: "bad", href: rowsAt({ session, kind: "refused", since }) }, number(use.refusals));
    return [
      idLink(session, { session, since }),
      idLink(master, { master, since }),
      tier,
      userText(services.slice(0, 3).join(", ") + more),
      against(use.last_minute),
      against(use.busiest_minute),
      use.refusals > 0 ? refused : "0",
    ];
  });
  const columns = ["Session", "Master", "Tier", "Services", "Last minute", "Busiest minute", "Over limit"];
  const none = "No sessions. A master makes one with “agentkeys session create”.";
  const node = card("Sessions against their limits", table(columns, rows, none), rest(list));
  node.className = "wide";
  return node;
}

/** @param {State} state @param {number} since */
function users({ users: list }, since) {
  const rows = list.top.map(({ master, state, until, flags }) => [
    idLink(master, { master, all: true }),
    el("span", { class: ["banned", "under_review", "timed_out"].includes(state) && "bad" }, words(state)),
    until ? time(until) : null,
    flags ? el("a", { href: rowsAt({ master, action: "flagged", since }) }, number(flags)) : "0",
  ]);
  const none = "Nobody is flagged, timed out or under review.";
  return card("Users to watch", table(["User", "Standing", "Until", "Flags"], rows, none), rest(list));
}

/** @param {State} state */
function classes({ classes: all }) {
  const accounts = all.reduce((sum, { total }) => sum + total, 0);
  const listed = all.filter(({ class: name, total }) => name !== "unrated" || total > 0).map((list) => {
    const links = list.top.map(({ account, role }) => idLink(account, { [role]: account }));
    const name = el("span", { class: "label" }, list.class);
    const summary = el("summary", {}, name, gauge(list.total / accounts, false), number(list.total));
    return el("details", {}, summary, links.length ? el("p", {}, ...links) : empty("Nobody."), rest(list));
  });
  return card("Trust classes", ...(accounts ? listed : [empty("No masters or agents yet.")]));
}

/** @param {Summary} summary */
function logs({ health, since }) {
  const rows = health.logs.slice(-10).map(({ worker, epoch, size, verified, faults }) => [
    idLink(worker, { tier: "checkpoint", since }),
    number(epoch),
    el("span", { class: "id" }, gauge(verified / size, false), `${number(verified)} / ${number(size)}`),
    el("span", { class: faults > 0 && "bad" }, number(faults)),
  ]);
  return rows.length ? [card("Merkle logs", table(["Worker", "Epoch", "Leaves replayed", "Faults"], rows, ""))] : [];
}

/** @param {Summary} summary */
function admin({ admin: latest }) {
  const rows = latest.map((row) => [
    time(row.timestamp),
    el("a", { href: rowsAt({ action: row.action }) }, words(row.action)),
    row.master && idLink(row.master, { master: row.master, kind: "admin" }),
    typeof row.reason === "string" && userText(row.reason),
    eventLink(row),
  ]);
  return card("Latest admin actions", table(["Time", "Action", "User", "Reason", "Event"], rows, "No admin has acted."));
}

/** @param {Record<string, string>} params @returns {import("./app.js").View} */
export function overview({ hours = "1" }) {
  const periods = PERIODS.map(([value, label]) =>
    el("a", { href: `#/?hours=${value}`, "aria-current": value === hours && "true" }, label),
  );
  const [figures, warnings, cards] = [el("div", { class: "tiles" }), el("div"), el("div", { class: "cards" })];
  const [plot, caption] = [chart(), el("small")];
  const bar = el("div", { class: "bar" }, el("h2", {}, "Reads against refusals ", caption));
  bar.append(el("nav", { "aria-label": "Period" }, ...periods));
  const graph = el("section", { hidden: true }, bar, plot.node);
  return {
    nodes: [figures, warnings, graph, cards],
    close: plot.close,
    async refresh() {
      const summary = await getSummary(hours);
      const { state, since, series, step } = summary;
      const quiet = series.every((point) => point.reads + point.refusals === 0);
      caption.textContent = quiet ? "none in this period" : `per ${number(step / 60_000)} min`;
      graph.hidden = false;
      if (graph.isConnected) plot.show(series);
      redraw(figures, ...tiles(summary));
      redraw(warnings, alerts(summary));
      const waiting = card("Sessions, users and the paymaster", empty("Shown once the index has caught up with a node."));
      const panels = state
        ? [sessions(state, since), offenders(summary), users(state, since), classes(state)]
        : [waiting, offenders(summary)];
      redraw(cards, ...panels, ...logs(summary), admin(summary));
    },
  };
}
