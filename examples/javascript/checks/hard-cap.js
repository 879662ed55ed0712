// The hard cap holds for a stock client, however the call is wrapped.
//
//     node checks/hard-cap.js NODE_URL

import assert from "node:assert/strict";
import { Keyring } from "@polkadot/api";
import { connect, errorName, fields, send } from "../chain.js";

const ABOVE = "RateLimitAboveHardCap";

const api = await connect(process.argv[2]);
const keyring = new Keyring({ type: "sr25519" });
const [master, delegate, loner, agent] = ["//Bob", "//Charlie", "//Eve", "//Ferdie"].map((uri) => keyring.addFromUri(uri));
const { sessionPolicy, utility, proxy } = api.tx;

/** @param {number | null} limit */
const create = (limit) => sessionPolicy.createSession(agent.address, ["mail"], limit, null);

/**
 * @param {{ events: import("../chain.js").Event[] }} receipt
 * @param {string} name
 */
const named = ({ events }, name) => events.filter(({ method }) => method === name);

/** @param {string} owner */
async function limitsOf(owner) {
  const ids = (await api.query.sessionPolicy.sessionsOf.keys(owner)).map(({ args }) => args[1]);
  const sessions = await api.query.sessionPolicy.sessions.multi(ids);
  return new Set(sessions.map((session) => /** @type {any} */ (session.toPrimitive()).readRateLimit));
}

async function direct() {
  await assert.rejects(send(create(10_001), loner), { message: ABOVE });
  await assert.rejects(send(create(0), loner), { message: "ZeroRateLimit" });
  assert.deepEqual(await limitsOf(loner.address), new Set());
}

async function wrapped() {
  const calls = [proxy.addProxy(delegate.address, "Any", 0), create(null), create(10_000), create(10_001)];
  const batch = await send(utility.batch(calls), master);
  const [index, error] = named(batch, "BatchInterrupted")[0].data;
  assert.deepEqual([index.toPrimitive(), errorName(/** @type {any} */ (error))], [3, ABOVE]);
  const granted = named(batch, "SessionCreated").map(fields);
  assert.deepEqual(granted.map(({ readRateLimit }) => readRateLimit), [100, 10_000]);

  const raise = sessionPolicy.setReadRateLimit(granted[0].sessionId, 10_001);
  const proxied = [create(10_001), raise, create(7)].map((call) => proxy.proxy(master.address, null, call));
  const results = named(await send(utility.batch(proxied), delegate), "ProxyExecuted");
  const outcome = (/** @type {any} */ { data: [result] }) => (result.isOk ? "ok" : errorName(result.asErr));
  assert.deepEqual(results.map(outcome), [ABOVE, ABOVE, "ok"]);
  assert.deepEqual(await limitsOf(master.address), new Set([7, 100, 10_000]));
}

const { defaultReadRateLimit, maxReadRateLimit } = api.consts.sessionPolicy;
assert.deepEqual([defaultReadRateLimit.toPrimitive(), maxReadRateLimit.toPrimitive()], [100, 10_000]);
await Promise.all([direct(), wrapped()]);
await api.disconnect();
console.log("passed");
