// The chain through an unmodified @polkadot/api. Every type comes from the node's metadata.

import { setTimeout as sleep } from "node:timers/promises";
import { ApiPromise, WsProvider } from "@polkadot/api";

/** @typedef {ReturnType<import("@polkadot/api").Keyring["addFromUri"]>} Pair */
/** @typedef {import("@polkadot/types/interfaces").DispatchError} DispatchError */
/** @typedef {import("@polkadot/types/interfaces").Event} Event */
/** @typedef {import("@polkadot/types/interfaces").EventRecord} EventRecord */

/** @param {string} url The node's WebSocket. */
export function connect(url) {
  return ApiPromise.create({ provider: new WsProvider(url, 1000), noInitWarn: true, throwOnConnect: true });
}

/**
 * The name of a call's error, such as `RateLimitAboveHardCap`.
 * @param {DispatchError} error
 */
export function errorName(error) {
  return error.isModule ? error.registry.findMetaError(error.asModule).name : error.type;
}

/**
 * Sends a call and waits until it is final. A call that fails rejects with its error's name.
 * @param {import("@polkadot/api/types").SubmittableExtrinsic<"promise">} call
 * @param {Pair} signer
 * @returns {Promise<{ blockHash: string, events: Event[] }>}
 */
export function send(call, signer) {
  return new Promise((resolve, reject) => {
    const sending = call.signAndSend(signer, ({ status, events, dispatchError, isError }) => {
      if (!status.isFinalized && !isError) return;
      sending.then((unsubscribe) => unsubscribe());
      if (isError) reject(new Error(`the transaction is ${status.type}`));
      else if (dispatchError) reject(new Error(errorName(dispatchError)));
      else resolve({ blockHash: status.asFinalized.toHex(), events: events.map(({ event }) => event) });
    });
    sending.catch(reject);
  });
}

/**
 * An event's fields by name, in camel case, as plain values.
 * @param {Event} event
 * @returns {Record<string, any>}
 */
export function fields({ data }) {
  return Object.fromEntries((data.names ?? []).map((name, at) => [name, data[at].toPrimitive()]));
}

/**
 * The pallet's finalized events from a block on, for ever. Old blocks need an archive node.
 * @param {ApiPromise} api
 * @param {number} from
 */
export async function* auditEvents(api, from) {
  const finalized = async () => (await api.rpc.chain.getHeader(await api.rpc.chain.getFinalizedHead())).number;
  for (let block = from; ; block++) {
    while ((await finalized()).toNumber() < block) await sleep(250);
    const state = await api.at(await api.rpc.chain.getBlockHash(block));
    const records = /** @type {EventRecord[]} */ (/** @type {unknown} */ (await state.query.system.events()));
    for (const { event } of records) {
      if (event.section === "sessionPolicy") yield { block, name: event.method, data: fields(event) };
    }
  }
}
