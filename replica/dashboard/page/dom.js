// Builds elements. Stored text only ever becomes text nodes, never markup.
import { INVISIBLE } from "./invisible.js";

const SVG = new Set(["svg", "g", "circle", "line", "rect", "text", "title"]);
const CONTROL = /[\u0000-\u001f\u007f-\u009f\u2028\u2029]/g;
const UNITS = [["d", 86400], ["h", 3600], ["m", 60]];

const escaped = (text) => text.split("").map((unit) => "\\u" + unit.charCodeAt(0).toString(16).padStart(4, "0")).join("");
const printable = (text) => text.replace(INVISIBLE, (found, stays) => stays ?? escaped(found)).replace(CONTROL, escaped);

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child !== null && child !== undefined && child !== false)
    .map((child) => (child instanceof Node ? child : printable(String(child))));
}

export function el(tag, attributes, ...children) {
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

/** Changes a container only if it would look different, so that a selection in it survives. */
export function fill(container, ...children) {
  const target = typeof container === "string" ? document.getElementById(container) : container;
  const next = target.cloneNode(false);
  next.append(...nodes(children));
  if (!next.isEqualNode(target)) target.replaceChildren(...next.childNodes);
}

/** Keeps the element of each item that is still listed, with whatever was typed into it.
 * If the focused one goes, the one that takes its place gets the focus. */
export function fillKeyed(container, items, keyOf, build, emptyText) {
  if (!items.length) return fill(container, quiet(emptyText));
  const keys = items.map(keyOf);
  const focused = [...container.children].findIndex((child) => child.contains(document.activeElement));
  for (const child of [...container.children]) if (!keys.includes(child.dataset.key)) child.remove();
  items.forEach((item, position) => {
    let child = [...container.children].find((known) => known.dataset.key === keys[position]);
    if (!child) (child = build(item)).dataset.key = keys[position];
    const here = container.children[position] ?? null;
    if (here !== child) container.insertBefore(child, here);
  });
  if (focused >= 0 && !container.contains(document.activeElement)) {
    container.children[Math.min(focused, items.length - 1)].focus({ preventScroll: true });
  }
}

export const quiet = (...children) => el("p", { class: "quiet" }, children);
export const code = (text) => el("code", {}, text);
export const tag = (text, tone = text) => el("span", { class: `tag ${tone}` }, text);
export const number = (n) => n.toLocaleString("en");
export const time = (text) => el("time", { datetime: text }, text.slice(0, 19).replace("T", " "), " UTC");
export const keyName = (key) => `${key.namespace} / ${key.subject} / ${key.predicate}`;

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, length]) => Math.abs(seconds) >= 2 * length) ?? ["s", 1];
  return Math.round(Math.abs(seconds) / size) + unit;
}

export function table(headings, rows) {
  // On a narrow screen a row becomes a block, and each cell shows its heading.
  const row = (cells) => el("tr", {}, cells.map((cell, n) => el("td", { "data-label": headings[n] }, el("span", {}, cell))));
  return el("table", {},
    el("thead", {}, el("tr", {}, headings.map((heading) => el("th", {}, heading)))),
    el("tbody", {}, rows.map(row)));
}

export const section = (title, ...children) => el("section", {}, el("h2", {}, title), children);
