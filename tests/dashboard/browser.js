// Headless Chromium, and what both sets of tests do with it. CHROMIUM names a browser that is not on
// PATH, and SCREENSHOTS a folder to save pictures in.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import path from "node:path";
import { after } from "node:test";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */

const folders = (process.env.PATH ?? "").split(path.delimiter);
const candidates = folders.flatMap((folder) => ["chromium", "chromium-browser"].map((name) => path.join(folder, name)));
const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
assert(executablePath, "there is no chromium on PATH; install it, or set CHROMIUM");

const args = [
  "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
  "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];
const browser = await chromium.launch({ executablePath, args });
after(() => browser.close());

/**
 * Runs `steps` on a new page, which must raise no error or dialog and ask no other host.
 * @param {import("playwright-core").BrowserContextOptions} options @param {(page: Page) => Promise<void>} steps
 */
export async function visit(options, steps) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, timezoneId: "Asia/Tokyo", ...options });
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`));
  page.on("console", (message) => {
    if (message.type() === "error" && !message.text().startsWith("Failed to load")) faults.push(message.text());
  });
  page.on("request", (request) => {
    if (!/^(file:|(blob:)?http:\/\/127\.0\.0\.1:)/.test(request.url())) faults.push(`fetched ${request.url()}`);
  });
  try {
    await steps(page);
    assert.deepEqual(faults, []);
  } finally {
    await page.close();
  }
}

/** @param {Page} page @param {string} name */
export const panel = (page, name) => page.getByRole("region", { name });

/** @param {Page} page @param {string} label */
export const tile = (page, label) => page.locator(".tile").filter({ has: page.getByText(label, { exact: true }) });

/** Waits until the page that the address names has been drawn. @param {Page} page */
export const drawn = (page) => page.waitForFunction(() => document.querySelector("main:not([aria-busy]) h2"));

/** Loads an address afresh. @param {Page} page @param {string} address */
export async function open(page, address) {
  await page.goto("about:blank");
  await page.goto(address);
  await drawn(page);
}

/** @param {Page} page @param {string} name */
export async function photograph(page, name) {
  const folder = process.env.SCREENSHOTS;
  if (folder) await page.screenshot({ path: path.join(folder, `${name}.png`), fullPage: true });
}

/**
 * Goes to an address of the loaded dashboard, and returns what it shows.
 * @param {Page} page @param {string} address
 */
const read = (page, address) =>
  page.evaluate(async (hash) => {
    if (location.hash !== hash) {
      await new Promise((done) => {
        addEventListener("hashchange", done, { once: true });
        location.hash = hash;
      });
    }
    const main = /** @type {HTMLElement} */ (document.querySelector("main"));
    const isBusy = () => main.ariaBusy || main.querySelector("#total")?.textContent?.startsWith("Counting");
    while (isBusy()) await new Promise((done) => void setTimeout(done, 2));
    const all = (/** @type {string} */ selector) => /** @type {HTMLElement[]} */ ([...main.querySelectorAll(selector)]);
    const column = (/** @type {string} */ label) => all(`[data-label=${label}]`).map((cell) => cell.textContent ?? "");
    const sums = "Spent Tokens Calls Reads Refusals Flags Breaches Slashes".split(" ").map((name) => `[data-label=${name}]`);
    return {
      figures: all("[data-sum]").map((it) => ({
        href: it.getAttribute("href") ?? "",
        sum: it.dataset.sum ?? "",
        value: it.dataset.value ?? "",
        text: it.ariaLabel?.match(/: (\S+),/)?.[1] ?? (it.querySelector("strong") ?? it).textContent ?? "",
      })),
      // A table of rows has a count, and its cells are no sums.
      bare: all(`tr:not(:has([data-label=Count])) :is(${sums}, :has(.against)):is(td):not(:has([data-sum], .zero))`).map((it) => it.textContent),
      links: all("a").map((it) => it.getAttribute("href") ?? ""),
      older: all(".pager a").find((it) => it.textContent?.startsWith("Older"))?.getAttribute("href"),
      total: main.querySelector("#total span")?.textContent ?? "",
      cells: { count: column("Count"), tokens: column("Tokens"), spend: column("Spent") },
    };
  }, address);

/** A number or an amount of money, in billionths. @param {string} text */
export function exact(text) {
  const [whole, fraction = ""] = text.replace(/[$,]/g, "").split(".");
  return BigInt(whole + fraction.padEnd(9, "0"));
}

/**
 * Adds up the rows that an address shows, on all of its pages, and holds its own total against that.
 * @param {Page} page @param {string} address
 */
export async function addUp(page, address) {
  const sums = { rows: 0, count: 0n, tokens: 0n, spend: 0n, folded: false };
  let shown = await read(page, address);
  const { total } = shown;
  for (;;) {
    sums.rows += shown.cells.count.length;
    sums.folded ||= shown.cells.count.some((count) => count !== "1");
    for (const name of /** @type {const} */ (["count", "tokens", "spend"])) {
      for (const cell of shown.cells[name]) sums[name] += exact(cell);
    }
    if (!shown.older) break;
    shown = await read(page, shown.older);
  }
  const said = (/** @type {RegExp} */ pattern) => exact(total.match(pattern)?.[1] ?? "0");
  assert.match(total, new RegExp(`^${sums.rows} rows?\\b`), address);
  const count = said(sums.folded ? /a count of ([\d,]*\d)/ : /^([\d,]+)/);
  assert.deepEqual([count, said(/([\d,]+) token/), said(/(\$[\d.]*\d)/)], [sums.count, sums.tokens, sums.spend], `${total} ${address}`);
  return sums;
}

/**
 * Follows every link that `follows` takes, from `starts` on. Each figure that it meets must open rows that add up to it.
 * @param {Page} page @param {string[]} starts @param {RegExp} follows
 */
export async function walk(page, starts, follows) {
  /** @type {Map<string, Awaited<ReturnType<typeof addUp>>>} */
  const opened = new Map();
  const [pages, seen] = [new Set(starts), { figures: 0, folded: 0, kinds: new Set(), sums: new Set() }];
  for (const address of pages) {
    const { figures, bare, links } = await read(page, address);
    assert.deepEqual(bare, [], `figures that open nothing, at ${address}`);
    for (const href of links) if (follows.test(href)) pages.add(href);
    seen.kinds.add(address.split("?")[0]);
    for (const { href, sum, value, text } of figures) {
      const rows = opened.get(href) ?? (await addUp(page, href));
      opened.set(href, rows);
      const where = `${sum} of ${text} at ${address} opens ${href}`;
      assert.equal(sum === "tokens" || sum === "spend" ? rows[sum] : rows.count, exact(value), where);
      // Only money is rounded.
      assert(sum === "spend" ? Math.abs(Number(exact(text) - exact(value))) <= Number(exact(value)) / 200 : exact(text) === exact(value), where);
      seen.figures += 1;
      seen.folded += Number(rows.folded);
      seen.sums.add(sum);
    }
  }
  assert.deepEqual([...seen.kinds].filter((kind) => kind !== "#/list").sort(), ["#/", "#/agent", "#/master", "#/session", "#/worker"]);
  assert(seen.folded > 0 && ["spend", "tokens", "calls", "reads", "refusals", "flags", "count"].every((sum) => seen.sums.has(sum)));
  return { figures: seen.figures, pages: pages.size };
}
