// Replaces a chain's runtime through Sudo, signed by a key that `agentkeys key` has stored.
// docs/upgrading.md says how to run it.

import { readFileSync } from "node:fs";
import { ApiPromise, Keyring, WsProvider } from "@polkadot/api";
import { blake2AsHex, cryptoWaitReady, jsonDecryptData } from "@polkadot/util-crypto";

/** @typedef {import("@polkadot/types").Vec<import("@polkadot/types/interfaces").EventRecord>} EventRecords */
/** @typedef {import("@polkadot/types/interfaces").DispatchResult} DispatchResult */

/** `:code`, the storage key of the runtime. */
const CODE_KEY = "0x3a636f6465";
const CONNECT_MS = 30_000;

/**
 * @param {string} message
 * @returns {never}
 */
function fail(message) {
  console.error(`Error: ${message}`);
  process.exit(1);
}

/**
 * A file's JSON, also if an editor saved it with a byte order mark or as UTF-16.
 * @param {string} file
 */
function readJson(file) {
  const bytes = readFileSync(file);
  const encoding = bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : "utf-8";
  try {
    return JSON.parse(new TextDecoder(encoding).decode(bytes));
  } catch {
    // The parser's own message would quote the file, which may be a key.
    return fail(`${file} is not JSON`);
  }
}

/**
 * A key file holds a secret URI, either plain or sealed in polkadot.js's layout.
 * @param {string} file
 */
function openKey(file) {
  const stored = readJson(file);
  if (stored?.version !== 1 || !stored.secret) fail(`${file} is not an AgentKeys key file of version 1`);
  const { address, scheme, secret } = stored;
  const passphrase = process.env.AGENTKEYS_PASSPHRASE;
  if (secret.encrypted && !passphrase) fail("the key is encrypted; set AGENTKEYS_PASSPHRASE");
  const uri = secret.plain ?? Buffer.from(jsonDecryptData(Buffer.from(secret.encrypted, "base64"), passphrase)).toString();
  try {
    const pair = new Keyring({ type: scheme }).addFromUri(uri);
    if (pair.address === address) return pair;
  } catch {
    // This message could quote the secret too.
  }
  return fail("polkadot.js cannot derive this key; sign with the wallet that it was imported from");
}

/**
 * Resolves to the hash of the finalized block that has the call. `signAndSend` would read that
 * block's events with the new runtime's types, and fail on those that the old one wrote.
 * @param {ApiPromise} api
 * @param {import("@polkadot/api/types").SubmittableExtrinsic<"promise">} call
 * @param {ReturnType<typeof openKey>} signer
 * @returns {Promise<Uint8Array>}
 */
async function send(api, call, signer) {
  const signed = await call.signAsync(signer);
  return new Promise((resolve, reject) => {
    /** @param {import("@polkadot/types/interfaces").ExtrinsicStatus} status */
    const follow = (status) => {
      if (status.isFinalized) resolve(status.asFinalized);
      else if (status.isDropped || status.isInvalid || status.isUsurped || status.isFinalityTimeout) {
        reject(new Error(`the transaction is ${status.type}`));
      }
    };
    api.rpc.author.submitAndWatchExtrinsic(signed, follow).catch(reject);
  });
}

/**
 * The error of the call inside Sudo's, which itself succeeds either way.
 * @param {ApiPromise} api
 * @param {Uint8Array} block
 */
async function refusal(api, block) {
  const records = await (await api.at(block)).query.system.events();
  const done = /** @type {EventRecords} */ (records).find(({ event }) => api.events.sudo.Sudid.is(event));
  const result = /** @type {DispatchResult | undefined} */ (done?.event.data[0]);
  if (!result?.isErr) return "its events do not say why";
  return result.asErr.isModule ? api.registry.findMetaError(result.asErr.asModule).name : result.asErr.type;
}

/**
 * @param {string} nodeUrl
 * @param {string} keyFile
 * @param {string} specFile
 */
async function upgrade(nodeUrl, keyFile, specFile) {
  await cryptoWaitReady();
  const admin = openKey(keyFile);
  const code = readJson(specFile)?.genesis?.raw?.top?.[CODE_KEY];
  if (!code) fail(`${specFile} is not a raw chain specification; export it with --raw`);

  const patience = setTimeout(() => fail(`the node at ${nodeUrl} does not answer`), CONNECT_MS);
  const api = await ApiPromise.create({ provider: new WsProvider(nodeUrl), noInitWarn: true });
  clearTimeout(patience);
  if (!(await api.query.sudo.key()).eq(admin.address)) fail(`${admin.address} is not this chain's sudo key`);

  /** @param {Uint8Array} block */
  const hasCode = async (block) => (await api.rpc.state.getStorageHash(CODE_KEY, block)).eq(blake2AsHex(code));
  if (await hasCode(await api.rpc.chain.getFinalizedHead())) fail("the chain has this runtime already");
  const block = await send(api, api.tx.sudo.sudo(api.tx.system.setCode(code)), admin);
  if (!(await hasCode(block))) fail(`the chain refused the runtime: ${await refusal(api, block)}`);
  console.log("The new runtime is final.");
  await api.disconnect();
}

const args = process.argv.slice(2);
if (args.length !== 3) fail("usage: node upgrade-runtime.js NODE_URL KEY_FILE RAW_CHAIN_SPEC");
await upgrade(args[0], args[1], args[2]).catch((error) => fail(error.message));
