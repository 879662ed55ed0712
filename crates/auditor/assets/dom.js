// Building blocks. Text reaches the page only as text nodes, never as markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Fields */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Fields} attributes
 * @param {Child[]} children
 */
export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of given(attributes)) node.setAttribute(name, value);
  for (const child of children) if (child) node.append(child);
  return node;
}

/** The fields that have a value, as text. @param {Fields} fields */
function given(fields) {
  const present = Object.entries(fields).filter(([, value]) => (value ?? false) !== false && value !== "");
  return present.map(([name, value]) => [name, String(value)]);
}

/** @param {Fields} fields */
export const query = (fields) => new URLSearchParams(given(fields)).toString();

/** The page that the address names, and its parameters. */
export function here() {
  const [path, ...search] = (location.hash.slice(1) || "/").split("?");
  return { path, params: Object.fromEntries(new URLSearchParams(search.join("?"))) };
}

/** The address of a page. The period goes along. @param {string} path @param {Fields} fields */
export function at(path, fields = {}) {
  const search = query({ hours: here().params.hours, ...fields });
  return `#${path}${search && "?"}${search}`;
}

/** The address of this page with some parameters changed. @param {Fields} fields */
export const again = (fields) => at(here().path, { ...here().params, ...fields });

/** @param {string} href @param {Child[]} children */
export const link = (href, ...children) => el("a", { href }, ...children);

/** A user's text, with whatever could hide or reorder its neighbours spelled out. @param {string} text */
export function userText(text) {
  const spell = (/** @type {string} */ mark) => `\\u{${mark.codePointAt(0)?.toString(16)}}`;
  return el("bdi", {}, text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, spell));
}

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @param {number} count @param {string} one */
export const counted = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;

/** @param {string} name */
export const words = (name) => name.replaceAll("_", " ");

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** An amount of the chain's token, exactly. @param {string} units @param {import("./api.js").Token} token */
export function amount(units, { symbol, decimals }) {
  const digits = units.padStart(decimals + 1, "0");
  const point = digits.length - decimals;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return `${BigInt(digits.slice(0, point)).toLocaleString("en")}${fraction && "."}${fraction} ${symbol}`;
}

/** `2027-01-02 07:04:19` in UTC, or nothing if no calendar reaches that far. @param {number} millis */
export function utc(millis) {
  const date = new Date(millis);
  return date.getUTCFullYear() < 10_000 ? date.toISOString().slice(0, 19).replace("T", " ") : "";
}

/** A moment in UTC, as budgets and the command have it. @param {number} millis */
export function time(millis, dated = true) {
  const text = utc(millis);
  if (!text) return el("span", { title: millis }, "after the year 9999");
  const short = !dated && text.slice(0, 10) === utc(Date.now()).slice(0, 10);
  return el("time", { datetime: new Date(millis).toISOString() }, `${text.slice(short ? 11 : 0)} UTC`);
}

/** A length of time, roughly. @param {number} millis */
export function span(millis) {
  /** @type {[number, string][]} */
  const units = [[86_400_000, "day"], [3_600_000, "hour"], [60_000, "minute"]];
  const [length, unit] = units.find(([each]) => millis >= 2 * each) ?? [1_000, "second"];
  return counted(Math.max(0, Math.round(millis / length)), unit);
}

/**
 * A shortened id that leads to its page. Its middle is there without width, so that a copy is whole.
 * @param {string} kind `session`, `master`, `agent` or `worker`, or `find` if that is not known
 * @param {string} id
 */
export function idLink(kind, id) {
  const middle = el("span", { class: "cut" }, id.slice(8, -4));
  return el("a", { class: "id", href: at(`/${kind}`, { id }), title: id }, id.slice(0, 8), middle, id.slice(-4));
}

/** A bar that is filled to `share`, from 0 to 1. @param {number} share @param {boolean} alarming */
export const gauge = (share, alarming) =>
  el("progress", { value: Math.min(share || 0, 1).toFixed(3), class: alarming && "full", "aria-hidden": "true" });

/** @param {Child[]} children */
export const note = (...children) => el("p", { class: "note" }, ...children);

/** @param {string} text */
export const tag = (text, bad = false) => el("span", { class: bad ? "tag bad" : "tag" }, text);

/** @param {string} title @param {Child} aside @param {Child[]} children */
export function cardWith(title, aside, ...children) {
  const head = el("div", { class: "bar" }, el("h3", {}, title), aside);
  return el("section", { "aria-label": title, "data-key": title }, head, ...children);
}

/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) => cardWith(title, null, ...children);

/** Cards side by side, where there is room. @param {Child[]} cards */
export const pair = (...cards) => el("div", { class: "pair" }, ...cards);

/** @param {Child[]} title @param {Child[]} aside */
export const heading = (title, ...aside) => el("div", { class: "bar", "data-key": "heading" }, el("h2", {}, ...title), ...aside);

/** Links of which one is chosen. @param {string} label @param {string} name @param {string[][]} choices @param {string} chosen */
export function tabs(label, name, choices, chosen) {
  const tab = (/** @type {string[]} */ [value, text]) =>
    el("a", { href: again({ [name]: value, skip: null }), "aria-current": value === chosen && "true" }, text);
  return el("nav", { "aria-label": label }, ...choices.map(tab));
}

/** @param {[string, string | false | null | undefined][]} links */
export const pager = (links) =>
  el("nav", { "aria-label": "Paging", class: "pager" }, ...links.map(([label, href]) => href && link(href, label)));

/** @param {([string, Child] | false)[]} fields Those without a value are left out. */
export function facts(fields) {
  const known = fields.flatMap((field) => (field && field[1] ? [field] : []));
  return el("dl", {}, ...known.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

/**
 * @param {string[]} columns A name that begins with `>` is set to the right.
 * @param {[string, ...Child[]][]} rows Each begins with what tells it from the others.
 * @param {string} whenEmpty
 */
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0) return note(whenEmpty);
  const names = columns.map((name) => name.replace(">", ""));
  const side = (/** @type {number} */ place) => columns[place].startsWith(">") && "right";
  const head = el("tr", {}, ...names.map((name, place) => el("th", { scope: "col", class: side(place) }, name)));
  const cell = (/** @type {Child} */ child, /** @type {number} */ place) =>
    el("td", { "data-label": names[place], class: side(place) }, child);
  const lines = rows.map(([key, ...cells]) => el("tr", { "data-key": key }, ...cells.map(cell)));
  return el("div", { class: "scroll" }, el("table", {}, el("thead", {}, head), el("tbody", {}, ...lines)));
}

/** A button that fetches a file. @param {string} label @param {string} file @param {Fields} fields */
export const download = (label, file, fields) =>
  el("button", { type: "button", "data-file": file, "data-query": query(fields) }, label);
