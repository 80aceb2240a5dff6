// One key's claims and retractions as a timeline, and the search that finds a key.
import { Pager, complain, read } from "./api.js";
import { el, fill, keyName, tag, time } from "./dom.js";

export function byline(claim) {
  const agent = JSON.parse(claim.provenance).agent;
  return [el("strong", {}, claim.author), typeof agent === "string" && ` as ${agent}`];
}

export function evidenceLine(evidence) {
  const quality = JSON.parse(evidence.metadata).quality;
  return [typeof quality === "string" && [tag(quality, "idle"), " "], evidence.pointer];
}

function step(entry, entries) {
  const { claim, retraction } = entry;
  const when = el("span", { class: "quiet" }, time(entry.time));
  if (retraction) {
    const target = entries.find((other) => other.retracted_by.includes(entry.op_id))?.claim;
    return el("li", { class: "retraction" }, when,
      el("p", {},
        el("strong", {}, entry.author), " retracted ",
        target ? el("code", {}, target.value) : "a claim",
        retraction.target_claim_ref !== null && " for good", ": ", retraction.reason));
  }
  const retracted = entry.retracted_by.length > 0;
  return el("li", { class: retracted ? "retracted" : "claim" }, when,
    el("p", {}, byline(claim), " claimed ", el("code", {}, claim.value),
      claim.valid_until !== null && [" until ", time(claim.valid_until)],
      retracted && [" ", tag("retracted", "idle")]),
    el("ul", { class: "evidence" }, entry.evidence.map((evidence) => el("li", {}, evidenceLine(evidence)))));
}

const history = new Pager("history", 50, (entries) =>
  fill("history",
    el("h3", {}, keyName(history.query)),
    el("ol", { class: "timeline" }, entries.map((entry) => step(entry, entries)))));

export const refreshHistory = () => history.query.namespace && history.refresh();

export function openHistory(key) {
  fill("hits");
  return history.open(key).then(() => document.getElementById("history").scrollIntoView({ block: "nearest" }), complain);
}

function hit({ claim, conflict }) {
  return el("li", {},
    el("button", { class: "link", click: () => openHistory(claim.key) }, keyName(claim.key)), " ",
    el("code", {}, conflict ? conflict.distinct_values.join(" vs ") : claim.value),
    conflict !== null && [" ", tag("disputed", "warn")]);
}

document.getElementById("search").addEventListener("submit", (event) => {
  event.preventDefault();
  read("search", { q: new FormData(event.target).get("q"), limit: 10 }).then(
    ({ items }) => fill("hits", items.length ? items.map(hit) : el("li", { class: "quiet" }, "No active claim matches.")),
    complain);
});
