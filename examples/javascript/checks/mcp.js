// The official MCP client drives `agentkeys mcp`.
//
//     node checks/mcp.js WORKER_URL TIGHT_SESSION ROOMY_SESSION
//
// //Bob holds both sessions, whose one service `mail` has the secret `hunter2`. The first allows
// one read a minute. The worker's tokens last a few seconds. When this prints `stop` or `start`,
// its parent does that to the worker and then sends a line.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile, readdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { agentkeys, binary, home } from "./cli.js";

const SECRET = "hunter2";
const [workerUrl, tight, roomy] = process.argv.slice(2);
const receipts = join(home, "receipts.jsonl");
/** @type {{ event: string, session_id: string, service: string, audit_id?: string }[]} */
const expectedLog = [];

/**
 * Starts a daemon as a host would, and checks the tools that it offers.
 * @param {string} session
 * @param {"." | "_"} separator What the host has in the names that it calls.
 */
async function daemon(session, separator) {
  const client = new Client({ name: "agentkeys-checks", version: "1" });
  const args = ["mcp", "--key", "//Bob", "--session", session, ...(separator === "_" ? ["--underscores", "--receipts", receipts] : [])];
  await client.connect(new StdioClientTransport({ command: binary, args, env: /** @type {any} */ (process.env) }));
  const tools = ["get_credential", "list_credentials", "call_service", "status"];
  const [get, list] = tools.map((tool) => `agentkeys${separator}${tool}`);
  const names = (await client.listTools()).tools.map(({ name }) => name);
  assert.deepEqual(names, tools.map((tool) => `agentkeys_${tool}`));
  for (const name of names) assert.match(name, /^[a-zA-Z0-9_-]{1,64}$/);

  /**
   * @param {string} name
   * @param {Record<string, unknown>} input
   */
  async function call(name, input) {
    const { content, isError = false } = /** @type {any} */ (await client.callTool({ name, arguments: input }));
    assert.equal(content.length, 1);
    return { isError, text: content[0].text, json: JSON.parse(content[0].text) };
  }

  const listed = await call(list, {});
  assert.deepEqual([listed.isError, listed.json], [false, { services: ["mail"] }]);
  return {
    close: () => client.close(),
    /** @param {string} [service] */
    async refused(service) {
      const answer = await call(get, { service });
      assert(answer.isError, answer.text);
      return answer;
    },
    async served() {
      const { isError, json, text } = await call(get, { service: "mail" });
      assert.deepEqual([isError, json.secret], [false, SECRET], text);
      assert(json.audit_id, text);
      expectedLog.push({ event: "read", session_id: session, service: "mail", audit_id: json.audit_id });
    },
  };
}

/** @param {string} token */
const readDirectly = (token) => fetch(`${workerUrl}/v1/credentials/mail`, { headers: { authorization: `Bearer ${token}` } });

/** @param {"stop" | "start"} what */
async function askParent(what) {
  console.log(what);
  await once(process.stdin, "data");
}

async function aRefusalArrivesUnchanged() {
  const mcp = await daemon(tight, ".");
  await mcp.served();
  const { text, json } = await mcp.refused("mail");
  expectedLog.push({ event: "rate_limit_exceeded", session_id: tight, service: "mail" });
  assert.equal(json.code, "rate_limit_exceeded");
  assert(json.retry_after_secs >= 1 && json.retry_after_secs <= 60, text);

  // The worker's own bytes, asked for a moment later, differ only in the wait.
  const { token } = await agentkeys(["token", "--key", "//Bob", "--session", tight]);
  const direct = await (await readDirectly(token)).text();
  assert.equal(text, direct.replace(/(?<="retry_after_secs":|Retry after )\d+/g, json.retry_after_secs));
  await mcp.close();
}

async function itOutlivesItsTokenAndItsWorker() {
  const mcp = await daemon(roomy, "_");
  await mcp.served();
  assert.equal((await mcp.refused()).json.code, "bad_request");
  // An agent may ask for a secret as if it were a name.
  assert.equal((await mcp.refused(SECRET)).json.code, "out_of_scope");
  expectedLog.push({ event: "refused", session_id: roomy, service: "" });

  const files = await readdir(join(home, "tokens"));
  const cached = await Promise.all(files.map(async (file) => JSON.parse(await readFile(join(home, "tokens", file), "utf8"))));
  await sleep(Math.max(...cached.map((token) => token.expires_at)) + 500 - Date.now());
  for (const { token } of cached) assert.equal((await readDirectly(token)).status, 401);
  await mcp.served();

  await askParent("stop");
  assert.equal((await mcp.refused("mail")).json.code, "unavailable");
  await askParent("start");
  await mcp.served();
  await mcp.close();
}

await aRefusalArrivesUnchanged();
await itOutlivesItsTokenAndItsWorker();

const log = await readFile(join(home, "mcp-audit.jsonl"), "utf8");
assert(!log.includes(SECRET), "the log holds the secret");
const entries = log.trimEnd().split("\n").map((line) => JSON.parse(line));
/** @param {typeof expectedLog[0]} entry */
const essence = ({ event, session_id, service, audit_id }) => [event, session_id, service, audit_id];
assert.deepEqual(entries.map(essence), expectedLog.map(essence));
const kept = (await readFile(receipts, "utf8")).trimEnd().split("\n").map((line) => JSON.parse(line));
assert.equal(kept.length, 3);
assert.deepEqual(entries.flatMap((entry) => entry.receipt ?? []), kept);
process.stdin.destroy();
console.log("passed");
