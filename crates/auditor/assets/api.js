// The auditor's API, and the shapes of its answers.

import { query } from "./dom.js";

/** @typedef {import("./dom.js").Fields} Fields */
/**
 * @template Entry
 * @typedef {{total: number, top: Entry[]}} List
 */
/**
 * @typedef {{timestamp: number, kind: string, action: string, service: string, count: number,
 *   session_id: string | null, master: string | null, agent: string | null, block: number,
 *   event: number, tier: string, [detail: string]: string | string[] | number | boolean | null}} Row
 * @typedef {{reads: number, calls: number, tokens: number, spend: string, admitted: number, refusals: number,
 *   flags: number}} Sums
 * @typedef {{rows: number, count: number, sums: Sums, next: string | null}} Total
 * @typedef {{symbol: string, decimals: number}} Token
 * @typedef {{worker: string, epoch: number, size: number, verified: number, missing: number, unattributed: number,
 *   faults: number, cause: string | null}} Log
 * @typedef {{block: number, finalized: number, connected: boolean, gaps: {first: number, last: number}[],
 *   stalled: boolean, idle_secs: number, unknown_events: number, logs: Log[], notation: {token: Token}}} Health
 * @typedef {{id: number, kind: string, subject: string, message: string, opened_at: number, since: number | null}} Alert
 * @typedef {{session_id?: string | null, master?: string, agent?: string, service?: string, sums: Sums}} Spender
 * @typedef {{kind: string, period: string, most: number | string, used: number | string, left: number | string,
 *   since: number | null, until: number | null}} Limit
 * @typedef {{session_id: string, master: string, agent: string, tier: string, services: string[], status: string,
 *   limits: Limit[], sums: Sums, use: {busiest_minute: number, busiest_at: number}}} Session
 * @typedef {Session & {use_only: boolean, created_at: number, expires_at: number, rules: string[]}} SessionDetail
 * @typedef {{account: string, roles: string[], state?: string, until?: number | null, class?: string | null,
 *   worker?: string | null, min_bond?: string | null, limits?: Limit[]}} Account
 * @typedef {{master: string, role: string, state: string, until: number | null, flags: number, sums: Sums}} User
 * @typedef {{worker: string, url: string | null, key: string | null, operator: string | null, bond: string,
 *   breaches: number, slashes: number, slashes_cancelled: number, lost_epochs: number, frozen: boolean}} Worker
 * @typedef {{id: number, audit_id: string, fault: string, master: string | null, amount: string, due: number,
 *   status: string}} Slash
 * @typedef {object} State
 * @property {Token} token
 * @property {{balance: string, low: boolean, burn_per_day: string, burn_since: number, days_left: number | null}} paymaster
 * @property {List<Session>} sessions
 * @property {List<User>} users
 * @property {List<Worker>} workers
 * @property {({class: string} & List<{account: string, role: string}>)[]} classes
 * @typedef {{since: number, now: number, piece: number, step: number, has_records: boolean, totals: Sums, crowd: Sums,
 *   series: (Sums & {time: number})[], by: Record<string, List<Spender>>, offenders: Spender[], alerts: Alert[],
 *   lag: {millis: number, at: number, block: number} | null, admin: Row[], about: unknown, state: State | null,
 *   health: Health}} Summary
 */

const TIMEOUT_MS = 25_000;

/** An answer that asking again will not change. */
export class Refusal extends Error {}

/** @param {string} address @param {AbortSignal} [signal] */
export async function request(address, signal) {
  const response = await fetch(address, { signal }).catch((cause) => {
    throw new Error("The auditor does not answer. This page keeps trying.", { cause });
  });
  if (response.ok) return response;
  const said = (await response.json().catch(() => null))?.message;
  throw new (said && response.status < 500 ? Refusal : Error)(said ?? `The auditor answered ${response.status}.`);
}

/** @param {string} path @param {Fields} fields */
const get = async (path, fields = {}, timeout = TIMEOUT_MS) =>
  (await request(`${path}?${query(fields)}`, AbortSignal.timeout(timeout))).json();

/** @returns {Promise<Health>} */
export const getHealth = () => get("healthz", {}, 10_000);

/** @param {Fields} asked @returns {Promise<Summary>} */
export const getSummary = (asked) => get("api/summary", asked);

/** @param {Fields} filter @returns {Promise<{rows: Row[], next: string | null}>} */
export const getRows = (filter) => get("api/rows", filter);

/** @param {Fields} filter @returns {Promise<Total>} */
export const getTotal = (filter) => get("api/total", filter);

/** @param {string} q @returns {Promise<{found: {kind: string, id: string}[]}>} */
export const getFound = (q) => get("api/search", { q });

/** @param {string} number @returns {Promise<{number: number, hash: string, time: number | null}>} */
export const getBlock = (number) => get(`api/blocks/${encodeURIComponent(number)}`);

/** @param {string} id @returns {Promise<Worker & {latest_slashes: Slash[], masters: List<{master: string}>}>} */
export const getWorker = (id) => get(`api/workers/${encodeURIComponent(id)}`);
