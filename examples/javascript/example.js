// A master grants a session, its agent reads past the limit, and an auditor finds it all on chain.
//
//     node example.js NODE_URL

import { randomBytes } from "node:crypto";
import { Keyring } from "@polkadot/api";
import { auditEvents, connect, fields, send } from "./chain.js";
import { Refusal, homeWorker } from "./worker.js";

const [nodeUrl] = process.argv.slice(2);
if (!nodeUrl) throw new Error("usage: node example.js NODE_URL, with the node_url that `agentkeys dev` prints");
const api = await connect(nodeUrl);
const keyring = new Keyring({ type: "sr25519" });
const master = keyring.addFromUri("//Alice");
const agent = keyring.addFromSeed(randomBytes(32)); // It needs no funds.

// The master allows two reads a minute, for an hour.
const grant = api.tx.sessionPolicy.createSession(agent.address, ["example"], 2, 3600);
const { blockHash, events } = await send(grant, master);
const [{ sessionId }] = events.filter(({ method }) => method === "SessionCreated").map(fields);
const created = (await api.rpc.chain.getHeader(blockHash)).number.toNumber();
console.log("session", JSON.stringify((await api.query.sessionPolicy.sessions(sessionId)).toPrimitive()));

// The secret goes to the master's home worker, never to the chain.
const worker = await homeWorker(api, master.address);
await worker.applied(created);
const path = "/v1/credentials/example";
await worker.request("PUT", path, { token: await worker.logIn(master), body: { secret: "not-a-real-secret" } });

// The agent reads three times.
const token = await worker.logIn(agent, sessionId);
for (let attempt = 0; attempt < 3; attempt++) {
  try {
    console.log("served", JSON.stringify(await worker.request("GET", path, { token })));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    console.log("refused", JSON.stringify(error.body));
  }
}

// An auditor needs only a node.
let accounted = 0;
for await (const { name, data } of auditEvents(api, created)) {
  if (data.sessionId !== sessionId || !data.auditId) continue;
  console.log(name, JSON.stringify(data));
  accounted += data.count ?? 1;
  if (accounted >= 3) break;
}
await api.disconnect();
