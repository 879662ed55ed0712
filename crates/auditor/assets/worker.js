// A worker's page: what it has put up, and what has been proved against it.

import { getRows, getSummary, getWorker } from "./api.js";
import { TOP, alerts, charges, upTo } from "./cards.js";
import {
  amount, at, card, cardWith, counted, el, facts, gauge, heading, idLink, link, note, number, pair, table, tag, time, userText, words,
} from "./dom.js";
import { tile, tileParts } from "./figures.js";
import { back, eventLink, rowTable } from "./rows.js";

/** @typedef {import("./api.js").Worker} Worker */
/** @typedef {import("./api.js").Log} Log */
/** @typedef {import("./cards.js").Line} Line */

/** @param {Worker} it @param {Log[]} logs */
function verdict(it, logs) {
  const sum = (/** @type {"faults" | "missing"} */ name) => logs.reduce((all, log) => all + log[name], 0);
  const slashed = it.slashes - it.slashes_cancelled;
  const found = [
    it.breaches > 0 && `The chain has caught it in ${counted(it.breaches, "breach", "breaches")}.`,
    slashed > 0 && `Proved lies have led to ${counted(slashed, "slash", "slashes")} of its bond.`,
    it.lost_epochs > 0 && `It has lost ${counted(it.lost_epochs, "epoch")} of records, which a lost disk can cause and a lie can hide behind.`,
    sum("faults") > 0 && `This auditor's replay has found ${counted(sum("faults"), "fault")} in its leaves.`,
    sum("missing") > 0 && `This auditor never got ${counted(sum("missing"), "leaf", "leaves")} of its log.`,
    it.frozen && "Its log is frozen until it answers a demand for leaves.",
    ...logs.map(({ cause }) => cause && `Its latest leaves are unchecked: ${cause}.`),
  ].filter(Boolean);
  const clean = "Nothing is proved against it. A read that it never recorded would show only in an agent's receipt.";
  const bond = it.bond === "0" ? " It has no bond, so a lie would cost it nothing." : "";
  const node = card("Can it be trusted?", el("p", {}, userText((found.join(" ") || clean) + bond)));
  node.classList.toggle("alarm", found.length > 0);
  return node;
}

/** @param {import("./api.js").Slash[]} latest @param {import("./api.js").Token} token */
function slashes(latest, token) {
  /** @type {Line[]} */
  const lines = latest.map((it) => [
    String(it.id),
    link(at("/find", { id: it.audit_id }), words(it.fault)),
    it.master && idLink("master", it.master),
    amount(it.amount, token),
    tag(it.status, it.status !== "cancelled"),
    time(it.due),
  ]);
  return card("Slashes", table(["Fault", "Wronged", ">Amount", "Status", "Due"], lines, "None."));
}

/** @param {string} id @param {Log[]} logs @param {import("./api.js").Row[]} latest */
function checkpoints(id, logs, latest) {
  const progress = logs.slice(-TOP).map(({ epoch, size, verified }) =>
    note(gauge(verified / size, false), `Epoch ${epoch}: ${number(verified)} of ${counted(size, "leaf", "leaves")} checked and replayed.`),
  );
  /** @type {Line[]} */
  const lines = latest.map((row) => [
    `${row.block}-${row.event}`,
    time(row.timestamp, false),
    `${counted(Number(row.size) - Number(row.first), "leaf", "leaves")} from ${number(Number(row.first))}, in epoch ${row.epoch}`,
    el("code", { title: String(row.root) }, `${String(row.root).slice(0, 10)}…`),
    eventLink(row),
  ]);
  const all = latest.length > 0 && link(at("/rows", { worker: id, action: "checkpointed" }), "All checkpoints");
  return cardWith("Checkpoints", all, ...progress, table(["Time", "Covers", "Root", "Event"], lines, "None."));
}

/** @type {import("./app.js").Page} */
export async function worker({ id: asked = "-" }) {
  const [it, summary] = await Promise.all([getWorker(asked), getSummary({ top: 1 })]);
  const { health, alerts: open } = summary;
  const [id, { token }] = [it.worker, health.notation];
  const logs = health.logs.filter((log) => log.worker === id);
  // Looking for rows that it does not have would read all the other workers'.
  const latest = async (/** @type {boolean} */ exist, /** @type {import("./dom.js").Fields} */ filter) =>
    exist ? (await getRows({ worker: id, ...filter, newest: true, limit: 5 })).rows : [];
  const [breaches, covered] = await Promise.all([
    latest(it.breaches > 0, { kind: "breach" }),
    latest(logs.length > 0, { action: "checkpointed" }),
  ]);
  const bonds = at("/rows", { worker: id, action: "bond_added,bond_withdrawing,bond_released,slash_pending,slash_paid,slash_cancelled" });
  const leaves = logs.reduce((sum, log) => sum + log.verified - log.unattributed, 0);
  const below = (/** @type {string} */ label) =>
    label === "Slashes" && it.slashes_cancelled > 0 ? `ever, ${number(it.slashes_cancelled)} cancelled` : "ever";
  const masters = el("span", { class: "ids" }, ...it.masters.top.map(({ master }) => idLink("master", master)));
  if (it.masters.total > it.masters.top.length) masters.append(`and ${number(it.masters.total - it.masters.top.length)} more`);
  const about = facts([
    ["Address", el("code", {}, id)],
    ["URL", it.url && userText(it.url)],
    ["Operator", it.operator && el("code", {}, it.operator)],
    ["Signs with", it.key !== id && it.key && el("code", {}, it.key)],
    ["Home of", it.masters.total > 0 ? masters : "no master"],
  ]);
  return [
    heading([back(), "Worker ", idLink("worker", id), !it.url && tag("removed")]),
    verdict(it, logs),
    alerts(open.filter(({ subject, message }) => subject === id || message.includes(id)), health.block),
    el("div", { class: "tiles" },
      el("a", { class: "tile", href: bonds }, ...tileParts("Bond", it.bond === "0" ? "none" : amount(it.bond, token), "now")),
      ...charges(it).map(([label, count, filter]) => tile(label, ["count", count, filter], below(label), true)),
      tile("Leaves replayed", ["count", leaves, { worker: id, tier: "checkpoint", ...upTo(summary) }], "ever"),
    ),
    pair(slashes(it.latest_slashes, token), checkpoints(id, logs, covered)),
    card("Latest breaches", rowTable(breaches, "None.", token)),
    cardWith("About", link(at("/rows", { worker: id, all: true }), "All rows"), about),
  ];
}
