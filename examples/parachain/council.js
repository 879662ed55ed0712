// Has the development council, two of //Alice, //Bob and //Charlie, run a call as root.
//
//     node council.js CALL_DATA

import { api, failure, keyring, send } from "./chain.js";

const COUNCIL = ["//Alice", "//Bob", "//Charlie"];
const THRESHOLD = 2;

const [data] = process.argv.slice(2);
if (!data?.startsWith("0x")) throw new Error("usage: node council.js CALL_DATA, as `agentkeys … --call-data` prints it");
const call = api.createType("Call", data);
const { multisig, utility, whitelist } = api.tx;
const motion = utility.batchAll([whitelist.whitelistCall(call.hash), whitelist.dispatchWhitelistedCallWithPreimage(call)]);
const { weight } = await motion.paymentInfo(keyring.addFromUri(COUNCIL[0]).address);

/**
 * @param {string} member
 * @param {unknown} timepoint Where the first approval is on chain, or null for the first itself.
 */
async function approve(member, timepoint) {
  const others = COUNCIL.filter((uri) => uri !== member).map((uri) => keyring.addFromUri(uri).publicKey);
  const approval = multisig.asMulti(THRESHOLD, others.sort(Buffer.compare), /** @type {any} */ (timepoint), motion, weight);
  const events = await send(approval, member);
  console.log(`${member} approves ${call.section}.${call.method}`);
  return events;
}

const opened = (await approve("//Alice", null)).find(api.events.multisig.NewMultisig.is);
if (!opened) throw new Error("no multisig operation was opened");
const pending = await api.query.multisig.multisigs(opened.data[1].toString(), motion.method.hash);
const events = await approve("//Bob", pending.unwrap().when);

// The approval succeeds whatever becomes of the calls inside it.
for (const name of ["MultisigExecuted", "WhitelistedCallDispatched"]) {
  const result = /** @type {any} */ (events.find(({ method }) => method === name)?.data.at(-1));
  if (!result) throw new Error(`there is no ${name} event`);
  if (result.isErr) throw failure(result.asErr.error ?? result.asErr);
}
console.log("It ran as root.");
process.exit();
