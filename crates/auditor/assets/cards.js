// The cards that several pages have.

import {
  amount, at, capital, card, cardWith, el, heading, here, idLink, link, note, number, span, table, tabs, tag, time, userText, words,
} from "./dom.js";
import { SUMS, SUM_COLUMNS, against, figure, share, shown, sumCells } from "./figures.js";

/** @typedef {import("./api.js").Summary} Summary */
/** @typedef {import("./api.js").Limit} Limit */
/** @typedef {import("./dom.js").Fields} Fields */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {[string, ...Child[]]} Line */

/** How many entries of each list a page has. The rest are a link away. */
export const TOP = 10;
const NEWEST_ALERTS = 5;
const PERIODS = [["1", "1 hour"], ["24", "24 hours"], ["168", "7 days"], ["720", "30 days"]];
const CAPS = /** @type {Record<string, string>} */ ({
  rate: "rate", daily_cost: "daily cost", budget: "budget", master_budget: "master's budget",
});

/** The rows behind each kind of alert. Any other kind gets its subject's. @type {Record<string, Fields>} */
const EVIDENCE = {
  sustained_refusals: { kind: "refused", sessionless: true },
  breach: { kind: "breach", sessionless: true },
  flagged: { action: "flagged" },
  fraud: { tier: "checkpoint" },
  budget_nearly_spent: { action: "budget_reached", sessionless: true },
  budget_spent: { action: "budget_reached", sessionless: true },
  under_review: { action: "escalated" },
  paymaster_low: { action: "audit_batch_paid,checkpointed,paymaster_funded,paymaster_withdrawn" },
  bond_low: { action: "bond_expected,slash_pending,slash_paid" },
  log_behind: { action: "checkpointed" },
};

export const hours = () => here().params.hours ?? "1";

export const period = () => (hours() === "1" ? "last hour" : `last ${PERIODS.find(([it]) => it === hours())?.[1] ?? `${hours()} hours`}`);

/** What keeps out the rows that were indexed after a summary. Leaves come a moment after their block. @param {Summary} summary */
export const upTo = ({ health, piece }) => ({ to_block: health.block, to_piece: health.logs.length > 0 && piece });

/** The filter of all that a summary counts. @param {Summary} summary */
export const within = (summary) => ({ since: summary.since, ...upTo(summary) });

/** @param {Summary} summary @param {Child[]} title */
export const periodHeading = ({ since }, ...title) =>
  heading(title, el("small", {}, "since ", time(since)), tabs("Period", "hours", PERIODS, hours()));

/** @param {string} state */
export const standing = (state) => tag(words(state), ["banned", "under_review", "timed_out"].includes(state));

/** A link to the whole of a list. @param {import("./api.js").List<unknown>} list @param {string} of @param {Fields} scope */
export function rest({ total, top }, of, scope = {}) {
  return total > top.length && here().path !== "/list" && note(link(at("/list", { of, ...scope }), `All ${number(total)} →`));
}

/** @param {Summary} summary */
export function crowdNote({ crowd }) {
  const leaves = crowd.reads + crowd.refusals;
  const said = `Over 1,024 checkpointed sessions were active in one minute. So ${number(leaves)} reads and misses of this period are`;
  const more = "counted in the overview's tiles and chart, but under no session, agent, master or service. Rows has them all.";
  return leaves > 0 && el("p", { class: "notice" }, `${said} ${more}`);
}

/** @param {import("./api.js").Alert[]} open @param {number} block */
export function alerts(open, block) {
  if (open.length === 0) return null;
  /** @type {Line[]} */
  const lines = open.map(({ id, kind, subject, message, opened_at, since }) => {
    const role = subject.startsWith("0x") ? "session" : kind === "log_behind" ? "worker" : "master";
    const evidence = Object.hasOwn(EVIDENCE, kind) ? EVIDENCE[kind] : {};
    const filter = { [role]: subject, ...evidence, ...(role === "session" && { sessionless: false }), since, to_block: block };
    const name = el("a", { class: "bad", href: at("/rows", filter) }, words(kind));
    return [String(id), name, subject && idLink(role, subject), userText(message), time(opened_at, false)];
  });
  const part = (/** @type {Line[]} */ some) => table(["Alert", "About", "What happened", "Since"], some, "");
  const older = lines.slice(NEWEST_ALERTS);
  const more = older.length > 0 && el("details", { "data-key": "alerts" }, el("summary", {}, `${older.length} more`), part(older));
  const node = card("Open alerts", part(lines.slice(0, NEWEST_ALERTS)), more);
  node.className = "alarm";
  return node;
}

/** @param {Summary} summary @param {Fields} scope */
export function sessions(summary, scope = {}) {
  const title = "Sessions against their limits";
  const [{ state }, end] = [summary, upTo(summary)];
  if (!state) return card(title, note("Shown once the index has caught up with a node."));
  /** @type {Line[]} */
  const lines = state.sessions.top.map((it) => {
    const { session_id: session, limits: [rate, ...caps], use } = it;
    const [cap] = caps.sort((one, other) => share(other) - share(one));
    const busiest = { ...rate, used: use.busiest_minute, since: use.busiest_at, until: use.busiest_at + 60_000 };
    const marks = [it.tier !== "event" && tag(it.tier), it.status !== "active" && tag(it.status)];
    return [
      session,
      el("span", { class: "marked" }, idLink("session", session), ...marks),
      scope.agent ? idLink("master", it.master) : idLink("agent", it.agent),
      cap && el("span", { class: "marked" }, against(cap, it, end), el("small", {}, CAPS[cap.kind])),
      against(rate, it, end),
      against(busiest, it, end),
      ...sumCells(it.sums, { session, ...within(summary) }),
    ];
  });
  const columns = ["Session", scope.agent ? "Master" : "Agent", "Nearest cap", "Last minute", "Busiest minute", ...SUM_COLUMNS];
  const none = "No live sessions. A master makes one with “agentkeys session create”.";
  return card(title, table(columns, lines, none), rest(state.sessions, "sessions", scope));
}

/** @param {Summary} summary @param {string[]} kinds The ways of summing up that the reader can choose among. @param {Fields} scope */
export function spenders(summary, kinds, scope = {}) {
  const by = kinds.find((kind) => kind === here().params.by) ?? kinds[0];
  /** @type {Line[]} */
  const lines = summary.by[by].top.map(({ session_id: session, master, agent, service = "", sums }) => {
    const id = { session, master, agent }[by] ?? service;
    const name = by === "service" ? userText(id) : idLink(by, id);
    const holders = by === "session" ? [agent && idLink("agent", agent)] : [];
    const filter = { ...scope, ...(by === "service" && !id ? { serviceless: true } : { [by]: id }), ...within(summary) };
    return [id || " ", id ? name : el("small", {}, "none in scope"), ...holders, ...sumCells(sums, filter)];
  });
  const columns = [capital(by), ...(by === "session" ? ["Agent"] : []), ...SUM_COLUMNS];
  const choices = kinds.length > 1 && tabs("Sum up by", "by", kinds.map((kind) => [kind, `by ${kind}`]), by);
  return cardWith("Who spent what", choices, table(columns, lines, "Nobody, in this period."), rest(summary.by[by], by, scope));
}

/** @param {Summary} summary @param {import("./api.js").State} state */
export function users(summary, { users: list }) {
  /** @type {Line[]} */
  const lines = list.top.map(({ master: user, role, state, until, flags, sums }) => [
    user,
    el("span", { class: "marked" }, idLink(role, user), el("small", {}, role)),
    el("span", { class: "marked" }, standing(state), until !== null && el("small", {}, "until ", time(until, false))),
    figure("flags", flags, { master: user, ...SUMS.flags[1], ...within(summary) }),
    ...sumCells(sums, { [role]: user, ...within(summary) }),
  ]);
  const none = "Nobody is flagged, timed out, under review or banned.";
  return card("Users to watch", table(["User", "Standing", ">Flags", ...SUM_COLUMNS], lines, none), rest(list, "users"));
}

/** What the chain holds against a worker, each with its rows. @param {import("./api.js").Worker} it @returns {[string, number, Fields][]} */
export const charges = ({ worker, breaches, slashes, lost_epochs: lost }) => [
  ["Breaches", breaches, { worker, kind: "breach" }],
  ["Slashes", slashes, { worker, action: "slash_pending" }],
  ["Lost epochs", lost, { worker, action: "epoch_lost" }],
];

/** @param {Summary} summary @param {import("./api.js").State} state */
export function workers({ health }, { workers: list, token }) {
  /** @type {Line[]} */
  const lines = list.top.map((it) => {
    const isBehind = health.logs.some((log) => log.worker === it.worker && log.cause);
    const mark = it.frozen ? tag("log frozen", true) : isBehind ? tag("log behind", true) : !it.url && tag("removed");
    return [
      it.worker,
      el("span", { class: "marked" }, idLink("worker", it.worker), mark),
      it.bond === "0" ? el("span", { class: "zero" }, "none") : amount(it.bond, token),
      ...charges(it).map(([, count, filter]) => figure("count", count, filter, true)),
    ];
  });
  const columns = ["Worker", ">Bond", ">Breaches", ">Slashes", ">Lost epochs"];
  return card("Workers", table(columns, lines, "None. The admin adds one with “agentkeys registry add”."), rest(list, "workers"));
}

/** @param {Limit[]} all @param {{session_id?: string, master: string}} whose @param {Summary} summary */
export function limits(all, whose, summary) {
  /** @type {Line[]} */
  const lines = all.map((limit) => {
    const { kind, period: each, left, until } = limit;
    const unit = { rate: "requests ", daily_cost: "tokens " }[kind] ?? "";
    const resets = until === null ? "never" : el("span", {}, time(until), el("small", {}, ` in ${span(until - summary.now)}`));
    return [
      kind,
      el("span", { class: "marked" }, CAPS[kind], el("small", {}, unit + ({ total: "in total", hour: "an hour" }[each] ?? `a ${each}`))),
      against(limit, whose, upTo(summary)),
      el("span", { class: Number(left) === 0 && "bad" }, shown(left)),
      kind === "rate" ? "refills steadily" : resets,
    ];
  });
  return card("Limits", table(["Limit", "Used", ">Left", "Resets"], lines, "No budget over all its sessions."));
}
