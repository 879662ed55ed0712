// Drives the dashboard of an auditor that follows a real chain.
//
//   node check.js AUDITOR_URL SERVICE CAPPED USAGE FOLDER
//
// SERVICE is a name full of markup that a live session has read and been refused. CAPPED is a session
// that has met its daily cost, and USAGE is the JSON of `agentkeys usage --by` for each way of summing.
// The downloads go to FOLDER. tests/tests/auditor.rs sets that up, and checks those files.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { exact, open, panel, photograph, tile, visit, walk } from "./browser.js";

/** @typedef {import("playwright-core").Page} Page */

const [url, service, capped, sums, folder] = process.argv.slice(2);
assert(folder, "usage: node check.js AUDITOR_URL SERVICE CAPPED USAGE FOLDER");

/** @type {Record<string, {[name: string]: string | number}[]>} */
const usage = JSON.parse(sums);

test("the tiles, the chart and the tables have the totals of `agentkeys usage`", () =>
  visit({}, async (page) => {
    /** @param {import("playwright-core").Locator | Page} within @param {string} selector */
    const total = async (within, selector) => {
      const values = await within.locator(selector).evaluateAll((all) => all.map((it) => it.dataset.value ?? ""));
      return values.reduce((sum, value) => sum + exact(value), 0n);
    };
    for (const [by, lines] of Object.entries(usage)) {
      await open(page, `${url}#/?by=${by}`);
      for (const name of ["calls", "tokens", "spend"]) {
        const all = lines.reduce((sum, line) => sum + exact(String(line[name])), 0n);
        assert(all > 0n);
        const figures = `[data-sum=${name}]`;
        const places = [total(page, `.tile${figures}`), total(panel(page, "Over time"), figures), total(panel(page, "Who spent what"), figures)];
        assert.deepEqual(await Promise.all(places), [all, all, all], name);
        for (const line of lines) {
          const own = await total(panel(page, "Who spent what"), `tr[data-key="${line[by]}"] ${figures}`);
          assert.equal(own, exact(String(line[name])), `${name} of ${line[by]}`);
        }
      }
    }
    await photograph(page, "real-overview");
  }));

test("every figure opens the rows that it counts, in both tiers", (context) =>
  visit({}, async (page) => {
    await open(page, url);
    context.diagnostic(JSON.stringify(await walk(page, ["#/", "#/?by=service"], /^#\/(session|master|agent|worker)\?id=\w+$/)));
    await open(page, `${url}#/rows?action=use`);
    assert.deepEqual(new Set(await page.locator("[data-label=Tier]").allInnerTexts()), new Set(["event", "checkpoint"]));
  }));

test("a session's page has the chain's rules and caps, and says which one refused it", () =>
  visit({}, async (page) => {
    await open(page, url);
    await page.getByRole("searchbox").fill(`${capped.slice(0, 10)}...`);
    await page.keyboard.press("Enter");
    await panel(page, "Rules").getByText("allow openai POST /chat/completions").waitFor();
    assert.match(await panel(page, "Limits").innerText(), /daily cost\s+tokens a day\s+[\d,]+ \/ 250\s[^]*budget\s+a month\s+\$[\d.]+ \/ \$5\.00/);
    assert.match(await panel(page, "Latest refusals").innerText(), /Refused by: the session's daily cost/);
    await photograph(page, "real-session");
  }));

test("a hostile name stays text on the way from the overview to its event", () =>
  visit({}, async (page) => {
    await open(page, `${url}#/?by=service`);
    for (const name of ["Audit lag", "Paymaster", "Burn rate", "Days left"]) {
      assert.match(await tile(page, name).locator("strong").innerText(), /^0?\.?0*[1-9]|\d s$/, name);
    }
    await panel(page, "Who spent what").locator("tr", { hasText: service }).locator("[data-sum=refusals]").click();
    const refusal = panel(page, "Rows").locator("tbody tr", { hasText: "rate_limit_exceeded" }).first();
    assert.equal(await refusal.locator("[data-label=Service]").innerText(), service);
    const [block, event] = (await refusal.locator("[data-label=Event]").innerText()).split("-");
    await refusal.locator("[data-label=Event] a").click();
    assert((await panel(page, `Event ${event}`).innerText()).includes(service));
    assert.match(await page.locator("main").innerText(), new RegExp(`Block ${block}[^]*0x[0-9a-f]{64}`));
    assert.equal(await page.locator("main img, main script").count(), 0);

    await open(page, `${url}#/rows?action=audit_batch_paid`);
    assert.match(await page.locator("[data-label=Action]").first().innerText(), /paymaster_fee=0\.\d*[1-9] AKEY .* worker_fee=0 AKEY$/);
  }));

test("the rows, the report and an export can be downloaded", () =>
  visit({}, async (page) => {
    for (const [address, button, file] of [
      ["#/rows?kind=refused", "CSV", "rows.csv"],
      ["#/rows?action=use", "JSON Lines", "rows.jsonl"],
      ["#/", "Report", "report.html"],
      ["#/", "Export", "export.jsonl"],
      [`#/session?id=${capped}`, "Export", "session.jsonl"],
    ]) {
      await open(page, url + address);
      const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: button }).click()]);
      await download.saveAs(path.join(folder, file));
    }
    await page.goto(pathToFileURL(path.join(folder, "report.html")).href);
    assert((await page.locator("svg rect.refusals").count()) > 0);
    assert((await page.locator("body").innerText()).includes(service));
    assert.equal(await page.locator("img, script").count(), 0);
  }));
