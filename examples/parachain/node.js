// Runs a parachain's Wasm under Chopsticks on loopback, with a block every six seconds.
//
//     node node.js WASM [--port 9944] [--hours-ago 0]
//
// With --hours-ago the chain's clock runs that far behind, until SIGUSR2 brings it to the present.

import { readFile } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import * as chopsticks from "@acala-network/chopsticks";
import { TypeRegistry } from "@polkadot/types";

/** @typedef {`0x${string}`} Hex */

const SLOT_MS = 6000;
// The storage keys of Timestamp::Now, of the relay chain's Babe::CurrentSlot, and of the code.
const NOW = "0xf0c365c3cf59d671eb72da0e7a4113c49f1f0515f462cdcf84e0f1d6045dfcbb";
const RELAY_SLOT = "0x1cb6f36e027abb2091cfb5110ab5087f06155b3cd9a8c9e5e9a23fd5dc13a5ed";
const CODE = "0x3a636f6465";

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { port: { type: "string", default: "9944" }, "hours-ago": { type: "string", default: "0" } },
});
if (positionals.length !== 1) throw new Error("usage: node node.js WASM [--port 9944] [--hours-ago 0]");
/** @type {Hex} */
const wasm = `0x${await readFile(positionals[0], "hex")}`;
let lag = Number(values["hours-ago"]) * 3_600_000;
process.on("SIGUSR2", () => (lag = 0));

const types = new TypeRegistry();
const slotNow = () => Math.floor((Date.now() - lag) / SLOT_MS);
/** @type {(type: string, value: unknown) => Hex} */
const scale = (type, value) => `0x${Buffer.from(types.createType(type, value).toU8a()).toString("hex")}`;

/**
 * Calls the runtime on empty storage.
 * @param {string} method
 * @param {Hex} input
 */
async function call(method, input) {
  const nothing = async () => undefined;
  const answer = await chopsticks.runTask(
    { wasm, calls: [[method, [input]]], mockSignatureHost: false, allowUnresolvedImports: false, runtimeLogLevel: 0 },
    { ...chopsticks.emptyTaskHandler, getStorage: nothing, getNextKey: nothing },
  );
  if ("Error" in answer) throw new Error(`${method}: ${answer.Error}`);
  return answer.Call;
}

/** The storage of the runtime's development preset. Its JSON stays in bytes, since its amounts outgrow a number. */
async function genesis() {
  const preset = await call("GenesisBuilder_get_preset", scale("Option<Text>", "development"));
  if (!preset.result.startsWith("0x01")) throw new Error("the runtime has no development preset");
  const { result, storageDiff } = await call("GenesisBuilder_build_state", `0x${preset.result.slice(4)}`);
  if (result !== "0x00") throw new Error(`the preset is refused: ${Buffer.from(result.slice(4), "hex")}`);
  const stored = Object.fromEntries(storageDiff.filter(([, value]) => value !== null));
  return { ...stored, [CODE]: wasm, [NOW]: scale("u64", (slotNow() - 1) * SLOT_MS) };
}

// Chopsticks interprets the runtime on one thread, where each client's call for the metadata would
// hold a block up for a second. The answer depends only on the code.
const interpret = chopsticks.Block.prototype.call;
/** @type {Map<string, ReturnType<typeof interpret>>} */
const answers = new Map();
chopsticks.Block.prototype.call = async function (/** @type {Parameters<typeof interpret>} */ ...request) {
  if (!/^(Metadata_|Core_version)/.test(request[0]) || (await this.wasm) !== wasm) return interpret.apply(this, request);
  const key = request.join();
  const answer = answers.get(key) ?? interpret.apply(this, request);
  answers.set(key, answer);
  return answer;
};

// Its search of a genesis can give a key as its own successor, which stops the interpreter.
const top = await genesis();
const keys = Object.keys(top).sort();
/** @type {(prefix: string, after: string) => Promise<string | undefined>} */
const getNextKey = async (prefix, after) => keys.find((key) => key.startsWith(prefix) && key > after);
Object.defineProperty(chopsticks.GenesisProvider.prototype, "_jsCallback", { value: { getNextKey } });

const { chain, addr } = await chopsticks.setupWithServer({
  host: "127.0.0.1",
  port: Number(values.port),
  "build-block-mode": chopsticks.BuildBlockMode.Manual,
  // An auditor needs every block, and there is no other node to fetch a forgotten one from.
  "max-memory-block-count": Number.MAX_SAFE_INTEGER,
  "chain-spec": {
    id: "example-parachain",
    name: "Example Parachain",
    properties: { ss58Format: 31, tokenDecimals: 18, tokenSymbol: "PARA" },
    genesis: { raw: { top } },
  },
});
console.log(`node_url ws://${addr}`);

// Chopsticks dates a block one slot after its parent, so a short delay is made up and a long one is skipped.
for (;;) {
  let slot = (await chopsticks.getCurrentSlot(chain.head)) + 1;
  while (slotNow() < slot) await sleep(50);
  if (slotNow() > slot + 5) {
    slot = slotNow();
    await chopsticks.timeTravel(chain, (slot - 1) * SLOT_MS);
  }
  const parent = chain.head;
  const block = await chain.newBlock({ relayChainStateOverrides: [[RELAY_SLOT, scale("u64", slot)]] });
  if (block === parent) throw new Error("Chopsticks could not build a block");
}
