// Replaces a chain's runtime through Sudo, signed by a key that `agentkeys key` has stored.
// docs/operators.md says how to run it, under "Upgrading".

import { readFileSync } from "node:fs";
import { ApiPromise, Keyring, WsProvider } from "@polkadot/api";
import { cryptoWaitReady, jsonDecryptData } from "@polkadot/util-crypto";

const CONNECT_MS = 30_000;

function fail(message) {
  console.error(`Error: ${message}`);
  process.exit(1);
}

/** A key file holds a secret URI, either plain or sealed in polkadot.js's layout. */
function openKey(file) {
  const text = readFileSync(file, "utf8");
  let stored;
  try {
    stored = JSON.parse(text);
  } catch {
    // The parser's own message would quote the file.
  }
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

/** Resolves to the transaction's events once it is final. */
function send(call, signer) {
  return new Promise((resolve, reject) => {
    const follow = ({ status, events, isError }) => {
      if (isError) reject(new Error(`the transaction is ${status.type}`));
      else if (status.isFinalized) resolve(events.map(({ event }) => event));
    };
    call.signAndSend(signer, follow).catch(reject);
  });
}

async function upgrade(nodeUrl, keyFile, specFile) {
  await cryptoWaitReady();
  const admin = openKey(keyFile);
  const code = JSON.parse(readFileSync(specFile, "utf8")).genesis?.raw?.top?.["0x3a636f6465"]; // `:code`
  if (!code) fail(`${specFile} is not a raw chain specification; export it with --raw`);

  const patience = setTimeout(() => fail(`the node at ${nodeUrl} does not answer`), CONNECT_MS);
  const api = await ApiPromise.create({ provider: new WsProvider(nodeUrl), noInitWarn: true });
  clearTimeout(patience);
  if (!(await api.query.sudo.key()).eq(admin.address)) fail(`${admin.address} is not this chain's sudo key`);

  const events = await send(api.tx.sudo.sudo(api.tx.system.setCode(code)), admin);
  // Sudo's own call succeeds even when the one inside it fails.
  const result = events.find((event) => api.events.sudo.Sudid.is(event))?.data[0];
  if (!result) fail("the transaction failed, and the runtime is unchanged");
  if (result.isErr) {
    const error = result.asErr;
    fail(`the chain refused the runtime: ${error.isModule ? api.registry.findMetaError(error.asModule).name : error.type}`);
  }
  console.log("The new runtime is final.");
  await api.disconnect();
}

const args = process.argv.slice(2);
if (args.length !== 3) fail("usage: node upgrade-runtime.mjs NODE_URL KEY_FILE RAW_CHAIN_SPEC");
await upgrade(...args).catch((error) => fail(error.message));
