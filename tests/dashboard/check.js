// Drives a running auditor's dashboard, and the HTML report, in headless Chromium.
//
//   node check.js AUDITOR_URL SERVICE [REPORT_FILE]
//
// SERVICE is a name full of markup that a live session has read and been refused, and an admin has
// acted. tests/tests/auditor.rs sets that up. CHROMIUM names a browser that is not on PATH, and
// SCREENSHOTS a folder to save pictures in.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */

const [url, service, report] = process.argv.slice(2);
assert(url && service, "usage: node check.js AUDITOR_URL SERVICE [REPORT_FILE]");

const folders = (process.env.PATH ?? "").split(path.delimiter);
const candidates = folders.flatMap((folder) => ["chromium", "chromium-browser"].map((name) => path.join(folder, name)));
const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
assert(executablePath, "there is no chromium on PATH; install it, or set CHROMIUM");

const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
const browser = await chromium.launch({ executablePath, args });
after(() => browser.close());

/**
 * Runs `steps` on a new page, which must raise no error or dialog and ask no other server.
 * @param {import("playwright-core").BrowserContextOptions} options @param {(page: Page) => Promise<void>} steps
 */
async function visit(options, steps) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`));
  page.on("console", (message) => {
    if (message.type() === "error" && !message.text().startsWith("Failed to load")) faults.push(message.text());
  });
  page.on("request", (request) => {
    if (![url, "file:"].some((home) => request.url().startsWith(home))) faults.push(`fetched ${request.url()}`);
  });
  try {
    await steps(page);
    assert.deepEqual(faults, []);
  } finally {
    await page.close();
  }
}

/** @param {Page} page @param {string} name */
const panel = (page, name) => page.getByRole("region", { name });

/** @param {Page} page */
async function openOverview(page) {
  await page.goto(url);
  await panel(page, "Sessions against their limits").getByText(service).waitFor();
}

/** @param {Page} page @param {string} name */
async function photograph(page, name) {
  const folder = process.env.SCREENSHOTS;
  if (folder) await page.screenshot({ path: path.join(folder, `${name}.png`), fullPage: true });
}

/** @param {Page} page */
const overflow = (page) => page.evaluate(() => document.documentElement.scrollWidth - window.innerWidth);

test("the overview leads to rows, a row to its event, and a hostile name stays text", () =>
  visit({}, async (page) => {
    await openOverview(page);
    for (const name of ["Reads", "Refusals", "Audit lag", "Paymaster", "Burn rate", "Days left"]) {
      assert.match(await page.locator(".tile", { hasText: name }).locator("strong").innerText(), /^0?\.?0*[1-9]|\d s$/, name);
    }
    for (const name of ["Top offenders", "Users to watch", "Latest admin actions"]) {
      assert((await panel(page, name).locator("tbody tr").count()) > 0, name);
    }
    assert.equal(await page.locator("main img, main script").count(), 0);
    await photograph(page, "light");

    await panel(page, "Top offenders").locator("a[href*=session]").first().click();
    const rows = panel(page, "Rows").locator("tbody tr");
    await rows.first().waitFor();
    for (const text of await rows.allInnerTexts()) assert.match(text, /✕/);
    const refusal = rows.filter({ hasText: "rate_limit_exceeded" }).first();
    assert.equal(await refusal.locator("[data-label=Service]").innerText(), service);
    assert.equal(await page.locator("main img, main script").count(), 0);
    await photograph(page, "rows");

    const [block, event] = (await refusal.locator("[data-label=Event]").innerText()).split("-");
    await refusal.locator("[data-label=Event] a").click();
    assert.match(await panel(page, `Block ${block}`).innerText(), /0x[0-9a-f]{64}/);
    assert((await panel(page, `Event ${event}`).innerText()).includes(service));
    await photograph(page, "block");
  }));

test("a row shows its amounts in the chain's token", () =>
  visit({}, async (page) => {
    await page.goto(`${url}#/rows?action=audit_batch_paid`);
    const details = await panel(page, "Rows").locator("[data-label=Details]").first().innerText();
    assert.match(details, /^paymaster_fee=0\.\d*[1-9] AKEY .* worker_fee=0 AKEY$/);
  }));

test("it works by keyboard, and a refresh keeps the focus", () =>
  visit({}, async (page) => {
    await openOverview(page);
    const focused = () => page.evaluate(() => document.activeElement?.textContent ?? "");
    for (let presses = 0; !(await focused()).startsWith("Refusals"); presses++) {
      assert(presses < 10, "Tab never reached the refusals");
      await page.keyboard.press("Tab");
    }
    await page.waitForFunction((before) => !before?.isConnected, await page.evaluateHandle(() => document.activeElement));
    await page.keyboard.press("Enter");
    await page.waitForURL(/kind=refused/);

    await page.getByLabel("Service").fill("no such service");
    await page.keyboard.press("Enter");
    await page.getByText("No rows match this filter.").waitFor();

    await openOverview(page);
    await page.getByRole("group", { name: "over time" }).focus();
    await page.keyboard.press("ArrowLeft");
    await page.keyboard.press("Enter");
    await page.waitForURL(/since=\d+&until=\d+/);
  }));

test("it follows the dark scheme, and fits a phone", () =>
  visit({ colorScheme: "dark" }, async (page) => {
    await openOverview(page);
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const dark = await background();
    await photograph(page, "dark");
    await page.emulateMedia({ colorScheme: "light" });
    assert.notEqual(await background(), dark);

    await page.setViewportSize({ width: 360, height: 740 });
    await page.waitForFunction(() => (document.querySelector(".uplot")?.clientWidth ?? 999) < 360);
    assert.equal(await overflow(page), 0);
    await photograph(page, "phone");
    await page.goto(`${url}#/rows?kind=refused`);
    await panel(page, "Rows").getByText(service).first().waitFor();
    assert.equal(await overflow(page), 0);
    await photograph(page, "phone-rows");
  }));

test("it says what is wrong, and recovers", () =>
  visit({}, async (page) => {
    await page.goto(`${url}#/rows?session=nonsense`);
    await page.getByRole("status").getByText("64 hex digits").waitFor();

    await page.route("**/api/**", (route) => route.abort());
    await page.goto(`${url}#/`);
    await page.getByRole("status").getByText("does not answer").waitFor();
    await photograph(page, "error");
    await page.unrouteAll();
    await panel(page, "Top offenders").waitFor();
    await page.getByRole("status").getByText("does not answer").waitFor({ state: "detached" });
  }));

test("an empty index explains itself", () =>
  visit({}, async (page) => {
    await page.route("**/api/summary*", async (route) => {
      const real = await (await route.fetch()).json();
      const series = real.series.map((/** @type {object} */ point) => ({ ...point, reads: 0, refusals: 0 }));
      await route.fulfill({ json: { ...real, series, offenders: [], alerts: [], admin: [], lag: null, state: null } });
    });
    await page.goto(url);
    for (const text of ["none in this period", "Nothing unusual.", "Nobody was refused.", "no reads yet"]) {
      await page.getByText(text).waitFor();
    }
    await photograph(page, "empty");
    await page.unrouteAll({ behavior: "ignoreErrors" });
  }));

test("the report draws its chart, and its text stays text", { skip: !report }, () =>
  visit({}, async (page) => {
    await page.goto(pathToFileURL(report).href);
    assert((await page.locator("svg rect.refusals").count()) > 0);
    assert((await page.locator("body").innerText()).includes(service));
    assert.equal(await page.locator("img, script").count(), 0);
    await photograph(page, "report");
  }));
