// `agentkeys key import` reads what @polkadot/keyring exports, and the chain accepts what the key signs.
//
//     node checks/key-import.js NODE_URL

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Keyring } from "@polkadot/keyring";
import { connect, send } from "../chain.js";
import { agentkeys, home } from "./cli.js";

const UNIT = 1_000_000_000_000;
const PASSWORD = "correct hörse";

const api = await connect(process.argv[2]);
const keyring = new Keyring({ type: "sr25519" });
const accounts = /** @type {const} */ (["sr25519", "ed25519"]).flatMap((scheme) =>
  [PASSWORD, undefined].map((password) => ({
    name: `${scheme}-${password ? "encrypted" : "plain"}`,
    pair: keyring.addFromSeed(randomBytes(32), {}, scheme),
    password,
  })),
);
const gifts = accounts.map(({ pair }) => api.tx.balances.transferKeepAlive(pair.address, 10 * UNIT));
await send(api.tx.utility.batchAll(gifts), keyring.addFromUri("//Dave"));

for (const { name, pair, password } of accounts) {
  const [file, exported] = [join(home, `${name}.export.json`), pair.toJson(password)];
  assert.equal(exported.encoding.type.includes("scrypt"), password !== undefined);
  await writeFile(file, JSON.stringify(exported));
  /** @param {string} passphrase */
  const importWith = (passphrase) => agentkeys(["key", "import", name, "--file", file], { AGENTKEYS_PASSPHRASE: passphrase });
  if (name === "sr25519-encrypted") await assert.rejects(importWith("wrong"), /the passphrase is wrong/);
  const { address, scheme } = await importWith(password ?? "");
  assert.deepEqual([address, scheme], [pair.address, pair.type], name);
}

const payee = keyring.addFromSeed(randomBytes(32)).address;
await Promise.all(accounts.map(({ name }) => agentkeys(["transfer", payee, String(UNIT), "--key", name])));
const { data } = /** @type {any} */ ((await api.query.system.account(payee)).toPrimitive());
assert.equal(data.free, accounts.length * UNIT);
await api.disconnect();
console.log("passed");
