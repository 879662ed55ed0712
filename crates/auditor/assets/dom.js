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

/** The address of the rows that match. @param {Fields} filter */
export const rowsAt = (filter) => `#/rows?${query(filter)}`;

/** A user's text, with whatever could hide or reorder its neighbours spelled out. @param {string} text */
export function userText(text) {
  const spell = (/** @type {string} */ mark) => `\\u{${mark.codePointAt(0)?.toString(16)}}`;
  return el("bdi", {}, text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, spell));
}

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @param {string} name */
export const words = (name) => name.replaceAll("_", " ");

/** A moment in the reader's time zone. @param {number} millis */
export function time(millis) {
  const date = new Date(millis);
  if (Number.isNaN(date.getTime())) return el("span", {}, String(millis));
  const today = date.toDateString() === new Date().toDateString();
  const text = date.toLocaleString("sv", { dateStyle: today ? undefined : "short", timeStyle: "medium" });
  return el("time", { datetime: date.toISOString(), title: date.toISOString() }, text);
}

/**
 * A shortened session id or address that leads to its rows. Its middle is there without width, so that a copy is whole.
 * @param {string} id @param {Fields} filter
 */
export function idLink(id, filter) {
  const middle = el("span", { class: "cut" }, id.slice(8, -4));
  return el("a", { class: "id", href: rowsAt(filter), title: id }, id.slice(0, 8), middle, id.slice(-4));
}

/** @param {import("./api.js").Row} row */
export function eventLink(row) {
  const href = `#/block?${query({ number: row.block, event: row.event })}`;
  return el("a", { class: "id", href, title: `Block ${row.block}, event ${row.event}` }, `${row.block}-${row.event}`);
}

/** A bar that is filled to `share`, from 0 to 1. @param {number} share @param {boolean} alarming */
export function gauge(share, alarming) {
  const fill = el("span");
  fill.style.width = `${Math.min(share, 1) * 100}%`;
  return el("span", { class: alarming ? "gauge full" : "gauge", "aria-hidden": "true" }, fill);
}

/** @param {string} text */
export const empty = (text) => el("p", { class: "empty" }, text);

/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) => el("section", { "aria-label": title }, el("h2", {}, title), ...children);

/** @param {string[]} columns @param {Child[][]} rows @param {string} whenEmpty */
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0) return empty(whenEmpty);
  const head = el("tr", {}, ...columns.map((name) => el("th", { scope: "col" }, name)));
  const line = (/** @type {Child[]} */ cells) =>
    el("tr", {}, ...cells.map((cell, at) => el("td", { "data-label": columns[at] }, cell)));
  return el("div", { class: "scroll" }, el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows.map(line))));
}

/**
 * Redraws `parent` without taking away the reader's focus, selection or opened lists.
 * @param {HTMLElement} parent @param {Node[]} children
 */
export function redraw(parent, ...children) {
  const selection = document.getSelection();
  if (selection && !selection.isCollapsed && parent.contains(selection.anchorNode)) return;
  const stops = () => /** @type {HTMLElement[]} */ ([...parent.querySelectorAll("a, summary")]);
  const focused = stops().findIndex((stop) => stop === document.activeElement);
  const target = stops()[focused]?.getAttribute("href");
  const opened = [...parent.querySelectorAll("details")].map((details) => details.open);
  parent.replaceChildren(...children);
  parent.querySelectorAll("details").forEach((details, at) => (details.open = opened[at] ?? false));
  if (focused < 0) return;
  const candidates = [stops()[focused], ...stops()].filter(Boolean);
  const same = candidates.find((stop) => stop.getAttribute("href") === target);
  (same ?? candidates[0])?.focus({ preventScroll: true });
}
