// Shows the page that the address names, keeps it fresh, and says when it is not.

import { account, find, session } from "./accounts.js";
import { Refusal, getHealth, request } from "./api.js";
import { at, capital, card, el, heading, here, note, number, span, time, userText } from "./dom.js";
import { list, overview } from "./overview.js";
import { redraw } from "./redraw.js";
import { back, block, rows } from "./rows.js";
import { worker } from "./worker.js";

/**
 * A page fetches what it shows, and returns all of it. It does so again at each refresh.
 * @typedef {(params: Record<string, string>) => Promise<import("./dom.js").Child[]>} Page
 */
/** @typedef {{scroll: number, focus: number, open: string[]}} Place */

const REFRESH_MS = 3_000;
/** The longest that a pressed button holds a refresh back. */
const HOLD_MS = 2_000;

/** @type {Map<string, Page>} */
const PAGES = new Map(Object.entries({
  "/": overview, "/list": list, "/rows": rows, "/block": block, "/find": find,
  "/session": session, "/master": account("master"), "/agent": account("agent"), "/worker": worker,
}));

const first = (/** @type {string} */ selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, status, notices] = ["main", "#status", "#notices"].map(first);
const stops = () => /** @type {HTMLElement[]} */ ([...main.querySelectorAll("a, button, summary")]);

/** Where the reader was in each entry of the history. @type {Map<number, Place>} */
const places = new Map();
/** The entry that is shown, what its page is about, and when its figures were fetched. */
let visit = { entry: 0, about: "", drawnAt: 0, place: /** @type {Place | undefined} */ (undefined) };
let [timer, pressedAt, aboutFile] = [0, 0, ""];
/** @type {string[]} */
let messages = [];

/** Says what stands between the reader and the whole truth. @param {import("./api.js").Health} health */
function caveats({ block: indexed, finalized, connected, gaps, stalled, idle_secs: idle, unknown_events: unknown, logs }) {
  const found = gaps.map((gap) => `Blocks ${gap.first} to ${gap.last} were pruned before they were indexed. No figure has their rows.`);
  const ends = `What you see ends at block ${number(indexed)}, and the index has not grown for ${span(idle * 1000)}.`;
  if (!connected) found.push(`No node answers. ${ends}`);
  else if (stalled) found.push(`The chain or its node has stalled. ${ends}`);
  else if (finalized > indexed + 10) {
    found.push(`Catching up: block ${number(indexed)} of ${number(finalized)} (${Math.floor((indexed * 100) / finalized)}%).`);
  }
  for (const { worker: id, missing, cause } of logs) {
    if (cause) found.push(`The latest leaves of ${id} are left out: ${cause}.`);
    if (missing > 0) found.push(`Leaves of ${id} that were passed over, and have no rows: ${number(missing)}.`);
  }
  if (unknown > 0) {
    found.push(`Events that this auditor cannot decode, and leaves out of its figures: ${number(unknown)}. Upgrade it.`);
  }
  return found;
}

const showNotices = () =>
  redraw(notices, [aboutFile, ...messages].filter(Boolean).map((text) => el("p", { class: "notice" }, userText(text))));

/** @param {import("./dom.js").Child[]} children */
function draw(children) {
  redraw(main, children.filter((child) => child instanceof Node));
  const title = main.querySelector("h2")?.textContent?.replace("←", "");
  document.title = [title, "AgentKeys auditor"].filter(Boolean).join(" · ");
  const { place } = visit;
  [visit.drawnAt, visit.place] = [Date.now(), undefined];
  if (!place) return;
  for (const folded of main.querySelectorAll("details")) folded.open ||= place.open.includes(folded.dataset.key ?? "");
  (stops()[place.focus] ?? main).focus({ preventScroll: true });
  window.scrollTo(0, place.scroll);
}

async function refresh() {
  const [own, began, { path, params }] = [visit, Date.now(), here()];
  // A search can be slow, and is not worth repeating.
  if (!own.drawnAt || !(document.hidden || path === "/find")) {
    const page = PAGES.get(path) ?? (() => Promise.reject(new Refusal("There is no such page.")));
    const refused = (/** @type {Error} */ error) =>
      error instanceof Refusal ? [heading([back(), "Nothing to show"]), card("Why", el("p", {}, userText(capital(error.message))))] : Promise.reject(error);
    const [health, drawn] = await Promise.allSettled([getHealth(), page(params).catch(refused)]);
    // What is under a pressed button must not move before the click ends.
    while (Date.now() < pressedAt + HOLD_MS) await new Promise((done) => void setTimeout(done, 50));
    if (own !== visit) return;
    if (drawn.status === "fulfilled") draw(drawn.value);
    messages = health.status === "fulfilled" ? caveats(health.value) : [];
    if (health.status === "fulfilled") status.replaceChildren(`Block ${number(health.value.block)}, at `, time(began, false));
    if (drawn.status === "rejected") {
      const age = `These figures are from ${time(own.drawnAt).textContent}, ${span(Date.now() - own.drawnAt)} ago.`;
      messages.unshift(own.drawnAt ? `${drawn.reason.message} ${age}` : drawn.reason.message);
    }
    main.classList.toggle("stale", drawn.status === "rejected");
    main.ariaBusy = null;
    showNotices();
  }
  // A page that is slow to make is asked for less often.
  timer = window.setTimeout(refresh, Math.min(Math.max(REFRESH_MS, 4 * (Date.now() - began)), 3 * REFRESH_MS));
}

/** @param {boolean} isFirst */
function route(isFirst) {
  const open = [...main.querySelectorAll("details")].filter((it) => it.open).map((it) => it.dataset.key ?? "");
  const focus = stops().findIndex((stop) => stop === document.activeElement);
  places.set(visit.entry, visit.place ?? { scroll: window.scrollY, focus, open });
  if (!history.state) history.replaceState({ entry: Math.random(), isFirst }, "");
  const { path, params } = here();
  // Another period or another tab is the same page, and the reader stays where they are.
  const about = at(path, { ...params, hours: null, by: null });
  const [{ entry }, stays] = [history.state, about === visit.about];
  const top = stays || isFirst ? undefined : { scroll: 0, focus: -1, open: [] };
  visit = { entry, about, drawnAt: stays ? visit.drawnAt : 0, place: places.get(entry) ?? top };
  if (!stays) main.replaceChildren(note("Loading…"));
  [aboutFile, main.ariaBusy] = ["", "true"];
  ["/", "/rows"].forEach((target, place) => {
    const tab = document.querySelectorAll("header nav a")[place];
    tab.setAttribute("href", at(target));
    tab.ariaCurrent = target === path ? "page" : null;
  });
  window.clearTimeout(timer);
  refresh();
}

/** Fetches a file before it is saved, so that a failure can be told. @param {DOMStringMap} asked */
async function save({ file, query }) {
  const say = (/** @type {string} */ text) => {
    aboutFile = text;
    showNotices();
  };
  say(`Making ${file}…`);
  try {
    const href = URL.createObjectURL(await (await request(`api/${file}?${query ?? ""}`)).blob());
    el("a", { href, download: `agentkeys-${file}` }).click();
    window.setTimeout(() => URL.revokeObjectURL(href), 60_000);
    say("");
  } catch (error) {
    say(`${file} could not be made. ${capital(/** @type {Error} */ (error).message)}`);
  }
}

main.addEventListener("click", (event) => {
  const { dataset } = /** @type {HTMLElement} */ (event.target);
  if (dataset.file) save(dataset);
  if (!dataset.back || history.state.isFirst) return;
  event.preventDefault();
  history.back();
});
first("#search").addEventListener("submit", (event) => {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.target);
  location.hash = at("/find", { id: String(new FormData(form).get("q")).trim() });
  form.reset();
});
window.addEventListener("pointerdown", () => (pressedAt = Date.now()));
for (const name of ["pointerup", "pointercancel"]) window.addEventListener(name, () => (pressedAt = 0));
window.addEventListener("hashchange", () => route(false));
history.scrollRestoration = "manual";
route(true);
