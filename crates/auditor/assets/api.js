// The auditor's API, and the shapes of its answers.

import { query } from "./dom.js";

/**
 * @typedef {{timestamp: number, kind: string, action: string, service: string, count: number,
 *   session_id: string | null, master: string | null, agent: string | null, block: number,
 *   event: number, tier: string, [detail: string]: string | number | boolean | null}} Row
 * @typedef {{rows: Row[], next: string | null}} Page
 * @typedef {{number: number, hash: string, time: number | null}} Block
 * @typedef {{symbol: string, decimals: number}} Token
 * @typedef {{worker: string, epoch: number, size: number, verified: number, missing: number, faults: number,
 *   cause: string | null}} Log
 * @typedef {{block: number, finalized: number, connected: boolean, gaps: {first: number, last: number}[],
 *   stalled: boolean, idle_secs: number, unknown_events: number, logs: Log[], notation: {token: Token}}} Health
 * @typedef {{time: number, reads: number, refusals: number}} Point
 * @typedef {{kind: string, subject: string, message: string, opened_at: number}} Alert
 * @typedef {{session_id: string | null, master: string, refusals: number, reads: number}} Offender
 * @typedef {{last_minute: number, busiest_minute: number, reads: number, refusals: number}} Use
 * @typedef {{session_id: string, master: string, tier: string, services: string[], limit: number, use: Use}} Session
 * @typedef {{master: string, state: string, until: number | null, flags: number}} User
 * @typedef {{class: string, total: number, top: {account: string, role: string}[]}} TrustClass
 * @typedef {object} State
 * @property {Token} token
 * @property {{balance: string, low: boolean, burn_per_day: string, days_left: number | null}} paymaster
 * @property {{total: number, top: Session[]}} sessions
 * @property {{total: number, top: User[]}} users
 * @property {TrustClass[]} classes
 * @typedef {{since: number, step: number, series: Point[], offenders: Offender[], alerts: Alert[],
 *   lag: {millis: number, at: number, block: number} | null, admin: Row[], state: State | null,
 *   health: Health}} Summary
 */

const TIMEOUT_MS = 25_000;

/** @param {string} path @param {import("./dom.js").Fields} fields */
async function get(path, fields = {}) {
  let response;
  try {
    response = await fetch(`${path}?${query(fields)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch (cause) {
    throw new Error("The auditor does not answer. This page keeps trying.", { cause });
  }
  const body = await response.json().catch(() => null);
  if (!response.ok || !body) throw new Error(body?.message ?? `The auditor answered ${response.status}.`);
  return body;
}

/** @returns {Promise<Health>} */
export const getHealth = () => get("healthz");

/** @param {string} hours @returns {Promise<Summary>} */
export const getSummary = (hours) => get("api/summary", { hours });

/** @param {import("./dom.js").Fields} filter @returns {Promise<Page>} */
export const getRows = (filter) => get("api/rows", filter);

/** @param {string} number @returns {Promise<Block>} */
export const getBlock = (number) => get(`api/blocks/${encodeURIComponent(number)}`);
