// What `make parachain` holds true of the runtime itself, once the demo has run on it.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { api, keyring, send } from "./chain.js";

const { sessionPolicy } = api.tx;
const stranger = keyring.addFromUri("//Two").address;

assert.deepEqual([api.tx.sudo, api.tx.trustGraph], [undefined, undefined]);
for (const name of ["CheckMetadataHash", "StorageWeightReclaim"]) assert(api.registry.signedExtensions.includes(name), name);

await Promise.all([
  assert.rejects(send(sessionPolicy.registerWorker(stranger, stranger, "http://127.0.0.1:1", true), "//Alice"), /BadOrigin/),
  assert.rejects(send(sessionPolicy.openEpoch(1), "//Two"), /BadOrigin/),
]);
console.log("One councillor alone is no admin, and an account outside Enclaves is no worker.");

// The pallet's integrity test does this in a native build.
const [most, subjects] = [api.consts.sessionPolicy.maxBatchRecords, api.consts.sessionPolicy.maxBatchSubjects].map(Number);
const sessions = Array.from({ length: subjects }, () => `0x${randomBytes(32).toString("hex")}`);
const records = Array.from({ length: most }, (_, at) => ({
  subject: { Session: sessions[at % subjects] },
  count: 1,
  action: ["Closed", "Escalated"][Math.floor(at / subjects)] ?? "Read",
}));
const { weight } = await sessionPolicy.submitAudit(0, 0, records).paymentInfo(stranger);
const room = api.consts.system.blockWeights.perClass.normal.maxExtrinsic.unwrap();
console.log(`The largest batch weighs ${weight}, and an extrinsic may weigh ${room}.`);
for (const part of /** @type {const} */ (["refTime", "proofSize"])) assert(weight[part].toBigInt() <= room[part].toBigInt(), part);

// 0x01 asks for every check, and one that fails is an RPC error.
await api.rpc.state.call("TryRuntime_on_runtime_upgrade", "0x01");
console.log("TryRuntime finds every pallet's state sound.");
process.exit();
