// The `agentkeys` that AGENTKEYS_BIN names, in the home that AGENTKEYS_HOME names.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { promisify } from "node:util";

export const { AGENTKEYS_BIN: binary = "agentkeys", AGENTKEYS_HOME: home = "" } = process.env;
assert(home, "the checks write keys and logs, so set AGENTKEYS_HOME to a scratch folder");

/**
 * Runs a command that must succeed, and returns its JSON.
 * @param {string[]} args
 * @param {Record<string, string>} [env]
 * @returns {Promise<any>}
 */
export async function agentkeys(args, env = {}) {
  const { stdout } = await promisify(execFile)(binary, ["--json", ...args], { env: { ...process.env, ...env } });
  return JSON.parse(stdout);
}
