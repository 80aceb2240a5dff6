// Builds elements. Stored text only ever becomes text nodes, never markup.

const SVG = new Set(["svg", "g", "circle", "line", "rect", "text", "title"]);
// Characters that could hide or reverse the text around them.
const UNSAFE = /[\u0000-\u001f\u007f-\u009f\u061c\u2028-\u202e\u2066-\u2069]/g;
const UNITS = [["d", 86400], ["h", 3600], ["m", 60]];

const escape = (character) => "\\u" + character.charCodeAt(0).toString(16).padStart(4, "0");

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child !== null && child !== undefined && child !== false)
    .map((child) => (child instanceof Node ? child : String(child).replace(UNSAFE, escape)));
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

/** Keeps the element of each item that is still listed, with whatever was typed into it. */
export function fillKeyed(id, items, keyOf, build, emptyText) {
  const container = document.getElementById(id);
  if (!items.length) return fill(container, el("p", { class: "quiet" }, emptyText));
  const keys = items.map(keyOf);
  for (const child of [...container.children]) if (!keys.includes(child.dataset.key)) child.remove();
  items.forEach((item, position) => {
    let child = [...container.children].find((known) => known.dataset.key === keys[position]);
    if (!child) (child = build(item)).dataset.key = keys[position];
    const here = container.children[position] ?? null;
    if (here !== child) container.insertBefore(child, here);
  });
}

export const tag = (text, tone = text) => el("span", { class: `tag ${tone}` }, text);
export const number = (n) => n.toLocaleString("en");
export const time = (text) => el("time", { datetime: text }, text.slice(0, 19).replace("T", " "), " UTC");
export const keyName = (key) => `${key.namespace} / ${key.subject} / ${key.predicate}`;

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, length]) => Math.abs(seconds) >= 2 * length) ?? ["s", 1];
  return Math.round(Math.abs(seconds) / size) + unit;
}

export function table(headings, rows) {
  const row = (cells, kind) => el("tr", {}, cells.map((cell) => el(kind, {}, cell)));
  return el("table", {}, el("thead", {}, row(headings, "th")), el("tbody", {}, rows.map((r) => row(r, "td"))));
}
