// A master's home worker, through fetch.

import { setTimeout as sleep } from "node:timers/promises";

/** @param {Uint8Array} bytes */
const hex = (bytes) => `0x${Buffer.from(bytes).toString("hex")}`;

/** A worker's refusal. `body` has its `code`, and `retry_after_secs` if waiting cures it. */
export class Refusal extends Error {
  /** @param {{ code: string, message: string, retry_after_secs?: number }} body */
  constructor(body) {
    super(body.message);
    this.body = body;
  }
}

/**
 * Looks up a master's home worker. Its name, its URL and the genesis hash come from the chain and
 * never from the worker, so a login is worth nothing anywhere else.
 * @param {import("@polkadot/api").ApiPromise} api
 * @param {string} master The master's address.
 */
export async function homeWorker(api, master) {
  const { masters, workers } = api.query.sessionPolicy;
  const { home } = /** @type {any} */ ((await masters(master)).toPrimitive()) ?? {};
  if (!home) throw new Error("this master has no home worker; choose one with sessionPolicy.setHomeWorker");
  const { url } = /** @type {any} */ ((await workers(home.worker)).toPrimitive());
  const name = api.createType("AccountId", home.worker).toHex();

  /**
   * @param {string} method
   * @param {string} path
   * @param {{ token?: string, body?: object }} [options]
   * @returns {Promise<any>} The answer's JSON. A refusal rejects as a {@link Refusal}.
   */
  async function request(method, path, { token, body } = {}) {
    const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
    const answer = await fetch(url.replace(/\/$/, "") + path, { method, headers, body: JSON.stringify(body), redirect: "error" });
    const json = answer.status === 204 ? null : await answer.json();
    if (!answer.ok) throw new Refusal(/** @type {any} */ (json));
    return json;
  }

  /**
   * Signs a challenge, and returns a bearer token.
   * @param {import("./chain.js").Pair} pair
   * @param {string} [sessionId] An agent's session. A master gives none.
   * @returns {Promise<string>}
   */
  async function logIn(pair, sessionId = "") {
    const account = pair.address;
    const { challenge } = await request("POST", "/v1/auth/challenge", { body: { account } });
    if (!/^0x[0-9a-f]{64}$/.test(challenge)) throw new Error("the worker's challenge is not 32 bytes in hex");
    const parts = ["agentkeys-login-v1", api.genesisHash.toHex(), name, hex(pair.publicKey), sessionId, challenge];
    const signature = hex(pair.sign(`<Bytes>${parts.join("|")}</Bytes>`));
    const body = { account, challenge, signature, session_id: sessionId || undefined };
    return (await request("POST", "/v1/auth/login", { body })).token;
  }

  /**
   * Waits until the worker applies the policy of a finalized block.
   * @param {number} block
   */
  async function applied(block) {
    while ((await request("GET", "/healthz")).block < block) await sleep(100);
  }

  return { request, logIn, applied };
}
