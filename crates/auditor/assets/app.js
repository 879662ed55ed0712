// Shows the page that the address names, and keeps it fresh.

import { getHealth } from "./api.js";
import { el, empty, number, userText } from "./dom.js";
import { overview } from "./overview.js";
import { block, rows } from "./rows.js";

/**
 * A page: what it puts in `main` once, and how it fetches and draws what changes.
 * @typedef {{nodes: Node[], refresh: () => Promise<void>, close?: () => void}} View
 */

const REFRESH_MS = 3_000;

const find = (/** @type {string} */ selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, status, notices] = ["main", "#status", "#notices"].map(find);

/** @type {Map<string, (params: Record<string, string>) => View>} */
const PAGES = new Map([["/", overview], ["/rows", rows], ["/block", block]]);

/** @type {View | undefined} */
let shown;
let timer = 0;

/** Says what stands between the reader and the whole truth. @param {import("./api.js").Health} health */
function caveats({ block: indexed, finalized, connected, gaps, stalled, idle_secs: idle, unknown_events: unknown, logs }) {
  const found = gaps.map(
    (gap) => `Blocks ${gap.first} to ${gap.last} were pruned before they were indexed. Their rows are missing.`,
  );
  if (!connected) found.push("No node answers. What you see ends at the last indexed block.");
  else if (stalled) found.push(`The index has not grown for ${number(idle)} seconds. The chain or its node has stalled.`);
  else if (finalized > indexed + 10) {
    const done = Math.floor((indexed * 100) / finalized);
    found.push(`Catching up: block ${number(indexed)} of ${number(finalized)} (${done}%).`);
  }
  for (const { worker, missing, cause } of logs) {
    if (cause) found.push(`The latest leaves of ${worker} are left out: ${cause}.`);
    if (missing > 0) found.push(`Leaves of ${worker} that were passed over, and have no rows: ${number(missing)}.`);
  }
  if (unknown > 0) {
    found.push(`Events that this auditor cannot decode, and leaves out of its figures: ${number(unknown)}. Upgrade it.`);
  }
  return found;
}

/** @param {View} view */
async function refresh(view) {
  /** @type {string[]} */
  let messages = [];
  if (!document.hidden) {
    const [health, drawn] = await Promise.allSettled([getHealth(), view.refresh()]);
    if (view !== shown) return;
    if (health.status === "fulfilled") messages = caveats(health.value);
    status.textContent = health.status === "fulfilled" ? `Indexed to block ${number(health.value.block)}` : "Offline";
    const failure = [drawn, health].find((result) => result.status === "rejected");
    if (failure) messages.unshift(failure.reason.message);
    // Unchanged text is left alone, or a screen reader would read it out at every refresh.
    const fresh = messages.map((message) => el("p", { class: "notice" }, userText(message)));
    if (notices.textContent !== fresh.map((node) => node.textContent).join("")) notices.replaceChildren(...fresh);
  }
  timer = window.setTimeout(() => refresh(view), REFRESH_MS);
}

function route() {
  const [path, search] = (location.hash.slice(1) || "/").split("?");
  const missing = () => ({ nodes: [empty("There is no such page.")], refresh: async () => {} });
  window.clearTimeout(timer);
  shown?.close?.();
  shown = (PAGES.get(path) ?? missing)(Object.fromEntries(new URLSearchParams(search)));
  main.replaceChildren(...shown.nodes);
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${path}` ? "page" : null;
  }
  refresh(shown);
}

window.addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
  window.scrollTo(0, 0);
});
route();
