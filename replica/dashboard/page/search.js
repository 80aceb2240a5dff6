// Hits for some words, and the paths that answer a question.
import { link, pages } from "./address.js";
import { read } from "./api.js";
import { byline, contextTags, keyLink, value } from "./claims.js";
import { code, el, fill, quiet, tag } from "./dom.js";

const MAX_RIVALS = 5;

function flags(isDisputed, stale) {
  return [isDisputed && [" ", tag("disputed", "warn")], stale.length > 0 && [" ", tag("stale", "warn")]];
}

function rivals(conflicts, own) {
  const others = new Map(conflicts.filter(Boolean).flatMap(({ distinct_values, support }) =>
    distinct_values.map((text, n) => [text, support.some((count) => count > 1) ? `${text} (by ${support[n]})` : text])));
  others.delete(own);
  return others.size > 0 && quiet("against ", code([...others.values()].slice(0, MAX_RIVALS).join(", ")));
}

function hit({ claim, disputed, conflict, disputes, stale, suspects, excerpt }) {
  return el("li", {},
    el("p", {}, keyLink(claim.key), flags(disputed, stale), suspects.length > 0 && [" ", tag("suspect", "busy")]),
    value(excerpt ?? claim.value), rivals([conflict, ...disputes], claim.value),
    quiet(byline(claim), contextTags(claim)));
}

function path(found) {
  const step = (one) => el("li", {}, keyLink(one.key), " ", code(one.value), flags(one.conflict !== null, one.stale), rivals([one.conflict], one.value));
  return el("li", {}, el("p", {}, value(found.value), flags(found.disputed, [])), el("ol", { class: "timeline" }, found.steps.map(step)));
}

function results(title, find) {
  const body = el("div", {});
  return { title, parts: [body], refresh: async (status, hasChanged) => hasChanged && fill(body, await find()) };
}

export const search = ({ q, namespace, cursor }) =>
  results(`Search: ${q ?? ""}`, async () => {
    const page = await read("search", { q, namespace, cursor, limit: 20 });
    return page.items.length ? [el("ol", { class: "results" }, page.items.map(hit)), pages(page)] : quiet("No active claim matches.");
  });

export const ask = ({ q, namespace }) =>
  results(`Ask: ${q ?? ""}`, async () => {
    // Paths stay within one namespace, so without one the best hit's is taken.
    const within = namespace ?? (await read("search", { q, limit: 1 })).items[0]?.claim.key.namespace;
    const { items } = within ? await read("paths", { q, namespace: within }) : { items: [] };
    if (!items.length) return quiet("The question names no subject here. ", link("search", { q, namespace }, "Search for its words"), " instead.");
    return [quiet(`Answers from ${within}, the likeliest first. Check that the steps fit.`), el("ol", { class: "results" }, items.map(path))];
  });
