// With polkadot-api (PAPI), //Alice grants //Bob a session and prints the events of its next three reads.
//
//     node papi.js NODE_URL

import { Keyring } from "@polkadot/api";
import { cryptoWaitReady } from "@polkadot/util-crypto";
import { Binary } from "polkadot-api";
import { getTxCreator } from "polkadot-api/tx-creator";
import { createWsClient } from "polkadot-api/ws";
import { WebSocket } from "ws";

const [nodeUrl] = process.argv.slice(2);
if (!nodeUrl) throw new Error("usage: node papi.js NODE_URL, with the node_url that `agentkeys dev` prints");
// Node.js has a WebSocket of its own only from version 22.
const client = createWsClient(nodeUrl, { websocketClass: /** @type {any} */ (WebSocket) });
// The types come from the node's metadata. `papi add` would generate them ahead of time.
const api = /** @type {any} */ (client.getUnsafeApi());

// PAPI holds no keys, and takes any function that signs.
await cryptoWaitReady();
const keyring = new Keyring({ type: "sr25519" });
const [master, agent] = ["//Alice", "//Bob"].map((uri) => keyring.addFromUri(uri));
const signer = getTxCreator(master.publicKey, "Sr25519", (payload) => master.sign(payload));

/**
 * @param {string} name
 * @param {object} fields
 */
function print(name, fields) {
  /** @type {(key: string, value: unknown) => unknown} */
  const plain = (_, value) => (typeof value === "bigint" ? Number(value) : value instanceof Uint8Array ? Binary.toText(value) : value);
  console.log(name, JSON.stringify(fields, plain));
}

const grant = api.tx.SessionPolicy.create_session({
  agent: agent.address,
  services: [Binary.fromText("example")],
  read_rate_limit: 2,
  ttl_secs: 3600n,
});
const { ok, dispatchError, events } = await grant.createAndSubmit(signer);
if (!ok) throw new Error(JSON.stringify(dispatchError));
const { payload: created } = api.event.SessionPolicy.SessionCreated.filter(events)[0];
print("SessionCreated", created);

// An event's watcher sees every finalized block, while one on the storage of events may skip some.
let accounted = 0;
const watchers = ["CredentialRead", "RateLimitExceeded"].map((name) =>
  api.event.SessionPolicy[name].watch().subscribe((/** @type {any} */ block) => {
    for (const { payload } of block.events) {
      if (payload.session_id !== created.session_id) continue;
      print(name, payload);
      accounted += payload.count ?? 1;
    }
    if (accounted < 3) return;
    for (const watcher of watchers) watcher.unsubscribe();
    client.destroy();
  }),
);
