// The pages of a session, a master and an agent, and the search that leads to them.

import { getFound, getRows, getSummary } from "./api.js";
import { TOP, alerts, crowdNote, hours, limits, period, periodHeading, sessions, spenders, standing, within } from "./cards.js";
import { chart } from "./chart.js";
import {
  amount, at, capital, card, cardWith, download, el, facts, heading, idLink, link, note, pair, tag, time, userText,
} from "./dom.js";
import { sumTiles } from "./figures.js";
import { back, rowTable } from "./rows.js";

/** @typedef {import("./api.js").Summary} Summary */
/** @typedef {import("./dom.js").Fields} Fields */

/** A summary about somebody, and their latest refusals. @param {Fields} scope */
async function ask(scope) {
  if (!Object.values(scope)[0]) return null;
  const [summary, { rows }] = await Promise.all([
    getSummary({ hours: hours(), top: TOP, ...scope }),
    getRows({ ...scope, kind: "refused", newest: true, limit: 5 }),
  ]);
  const links = el("nav", { "aria-label": "Its rows" },
    link(at("/rows", { ...scope, kind: "refused" }), "All refusals"),
    link(at("/rows", { ...scope, all: true }), "All rows"),
  );
  const refusals = cardWith("Latest refusals", links, rowTable(rows, "It was never refused.", summary.health.notation.token));
  const filter = { ...scope, ...within(summary) };
  return { summary, refusals, tiles: sumTiles(summary.totals, filter, period()), graph: chart(summary, filter) };
}

/** @param {Summary} summary @param {(string | undefined)[]} subjects */
const alertsOf = ({ alerts: open, health }, ...subjects) =>
  alerts(open.filter(({ subject }) => subjects.includes(subject)), health.block);

/** @param {import("./api.js").SessionDetail} it */
function rules({ use_only: useOnly, rules: all }) {
  const none = useOnly ? "None: any call to its services passes." : "None: its agent reads the secrets, so no rule could bind it.";
  // Records count the rules from 0.
  const list = el("ol", { start: "0" }, ...all.map((rule) => el("li", {}, el("code", {}, userText(rule)))));
  return card("Rules", all.length > 0 ? list : note(none));
}

/** @type {import("./app.js").Page} */
export async function session({ id }) {
  const asked = await ask({ session: id });
  if (!asked) return [note("Name a session.")];
  const { summary, refusals, tiles, graph } = asked;
  const it = /** @type {import("./api.js").SessionDetail | null} */ (summary.about);
  const about = it && facts([
    ["Id", el("code", {}, it.session_id)],
    ["Master", idLink("master", it.master)],
    ["Agent", idLink("agent", it.agent)],
    ["Services", it.services.length > 0 && userText(it.services.join(", "))],
    ["Access", it.use_only ? "use only: the worker makes the calls" : "reads the secrets"],
    ["Tier", it.tier === "event" ? "event: each record is on chain" : "checkpoint: reads and calls are leaves of a Merkle log"],
    ["Created", it.created_at > 0 && time(it.created_at)],
    ["Expires", time(it.expires_at)],
  ]);
  const unknown = note("The chain does not hold this session, and the index has not seen it created.");
  return [
    periodHeading(summary, back(), "Session ", idLink("session", it?.session_id ?? id), it && tag(it.status)),
    alertsOf(summary, it?.session_id ?? id),
    tiles,
    crowdNote(summary),
    it?.status === "active" && limits(it.limits, it, summary),
    graph,
    pair(cardWith("About", download("Export for audit verify", "export.jsonl", { session: id }), about ?? unknown), it && rules(it)),
    refusals,
  ];
}

/** @param {"master" | "agent"} role @returns {import("./app.js").Page} */
export const account = (role) => async ({ id }) => {
  const [scope, isMaster] = [{ [role]: id }, role === "master"];
  const asked = await ask(scope);
  if (!asked) return [note("Name an address.")];
  const { summary, refusals, tiles, graph } = asked;
  const it = /** @type {import("./api.js").Account} */ (summary.about);
  const others = it.roles.filter((other) => other !== role).map((other) => link(at(`/${other}`, { id }), other));
  const about = facts([
    ["Address", el("code", {}, it.account)],
    ["Standing", it.state && el("span", { class: "marked" }, standing(it.state), it.until ? el("small", {}, "until ", time(it.until)) : null)],
    ["Trust class", it.class],
    isMaster && ["Home worker", it.worker && idLink("worker", it.worker)],
    isMaster && ["Bond that it expects", it.min_bond && amount(it.min_bond, summary.health.notation.token)],
    ["Its other roles", others.length > 0 && el("span", { class: "marked" }, ...others)],
    ["The admin", link(at("/rows", { master: id, kind: "admin" }), "Actions about it")],
  ]);
  const file = isMaster && download("Export for audit verify", "export.jsonl", scope);
  const budget = isMaster && it.limits?.length && limits(it.limits, { master: it.account }, summary);
  return [
    periodHeading(summary, back(), `${capital(role)} `, idLink(role, it.account), it.state && it.state !== "good" && standing(it.state)),
    alertsOf(summary, it.account, ...(summary.state?.sessions.top ?? []).map((each) => each.session_id)),
    tiles,
    crowdNote(summary),
    budget || null,
    graph,
    sessions(summary, scope),
    pair(spenders(summary, [isMaster ? "agent" : "master", "session"], scope), cardWith("About", file, about)),
    refusals,
  ];
};

/** @param {{kind: string, id: string}} found */
function addressOf({ kind, id }) {
  const [number, event] = id.split("-");
  if (kind === "block" || kind === "event") return at("/block", { number, event });
  return kind === "service" ? at("/rows", { service: id }) : at(`/${kind}`, { id });
}

/** @type {import("./app.js").Page} */
export async function find({ id = "" }) {
  const asked = location.hash;
  const { found } = id ? await getFound(id) : { found: [] };
  if (found.length === 1 && location.hash === asked) location.replace(addressOf(found[0]));
  const help = `Nothing here has that name. Give a session's id, an address, a block, an event such as 40-2, an audit id or a
    service. The first four characters of an id are enough. A session's name is not on chain: “agentkeys session show” gives its id.`;
  const each = found.map((it) => el("li", {}, link(addressOf(it), `${capital(it.kind)} `, el("code", {}, userText(it.id)))));
  return [heading([back(), "Search for ", userText(id)]), card("Matches", found.length > 0 ? el("ul", {}, ...each) : note(help))];
}
