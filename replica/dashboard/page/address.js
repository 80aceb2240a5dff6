// All that a page shows follows from the part of its address after `#`.
import { given } from "./api.js";
import { el, number } from "./dom.js";

export const to = (page, query = {}) => `#/${page}?${new URLSearchParams(given(query))}`.replace(/\?$/, "");

export function here() {
  const [, page = "inbox", query] = location.hash.match(/^#\/(\w+)(?:\?(.*))?$/) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(query)) };
}

export const link = (page, query, ...children) => el("a", { href: to(page, query) }, children);

export const tab = (page, query, isCurrent, label, count) =>
  el("a", { href: to(page, query), "aria-current": isCurrent && "page" },
    label, count > 0 && [" ", el("span", { class: "count" }, number(count))]);

/** Links to the first and the next page of a listing, whose cursor has that name in the address. */
export function pages(listing, name = "cursor") {
  const { page, query } = here();
  return Boolean(query[name] || listing.next) && el("p", { class: "pages" },
    Boolean(query[name]) && link(page, { ...query, [name]: null }, "First page"),
    Boolean(listing.next) && link(page, { ...query, [name]: listing.next }, "Next page"),
    listing.total > 0 && el("span", { class: "quiet" }, `${number(listing.total)} in all`));
}
