// One key: what it holds now, and its history as a timeline.
import { link, pages } from "./address.js";
import { read } from "./api.js";
import { claimCard, conflictCard } from "./cards.js";
import { byValue, byline, contextTags, evidenceLine, keyLink, statusTag } from "./claims.js";
import { code, el, fill, fillKeyed, quiet, section, tag, time } from "./dom.js";

const MAX_VALUES = 50;

function step(entry, entries) {
  const { claim, retraction } = entry;
  if (retraction) {
    const target = entries.find((other) => other.retracted_by.includes(entry.op_id))?.claim;
    return el("li", { class: "retraction" }, quiet(time(entry.time)),
      el("p", {},
        byline(retraction), " retracted ", target ? code(target.value) : "a claim",
        retraction.target_claim_ref !== null && " for good", ": ", retraction.reason));
  }
  const retracted = entry.retracted_by.length > 0;
  return el("li", { class: retracted ? "retracted" : "claim" }, quiet(time(entry.time)),
    el("p", {}, byline(claim), " claimed ", code(claim.value), contextTags(claim),
      claim.valid_until !== null && [" until ", time(claim.valid_until)],
      retracted && [" ", tag("retracted", "idle")]),
    entry.evidence.length > 0 && el("ul", {}, entry.evidence.map((evidence) => el("li", {}, evidenceLine(evidence)))));
}

function cardsOf(found) {
  const conflicts = [found.conflict, ...found.disputes].filter(Boolean);
  const contested = new Set(conflicts.flatMap(({ candidates }) => candidates.map((claim) => claim.claim_id)));
  const staleOf = (claim) => found.stale.find((one) => one.claim_id === claim.claim_id);
  const others = byValue(found.claims).map((claims) => claims.findLast(staleOf) ?? claims.at(-1))
    .filter((claim) => staleOf(claim) || !contested.has(claim.claim_id));
  return [
    ...conflicts.map((conflict) => ({ id: conflict.conflict_id, build: () => conflictCard(conflict) })),
    ...others.reverse().map((claim) => ({
      id: JSON.stringify([claim.claim_id, staleOf(claim)?.because]),
      build: () => claimCard(staleOf(claim) ?? claim, claim),
    })),
  ];
}

export function fact({ namespace, subject, predicate, cursor }) {
  const key = { namespace, subject, predicate };
  const [summary, cards, timeline] = [el("div", { class: "summary" }), el("div", {}), el("div", {})];

  async function refresh(status, hasChanged) {
    if (!hasChanged) return;
    const [found, history] = await Promise.all([read("fact", key), read("history", { ...key, cursor, limit: 50 })]);
    const all = cardsOf(found);
    fill(summary,
      el("p", {}, statusTag(found.status), " ", found.explanation.reason),
      found.near.map((near) => el("p", {}, "Spelled nearly alike: ", keyLink(near.key), " ", code(near.values.join(", ")))),
      all.length > MAX_VALUES && quiet(`These are the newest ${MAX_VALUES} of its ${all.length} values.`));
    fillKeyed(cards, all.slice(0, MAX_VALUES), (card) => card.id, (card) => card.build(), "");
    fill(timeline, el("ol", { class: "timeline" }, history.items.map((entry) => step(entry, history.items))), pages(history));
  }

  const above = el("p", { class: "pages" }, link("browse", { namespace }, namespace), "›", link("browse", { namespace, subject }, subject));
  return { title: `${subject} / ${predicate}`, parts: [above, summary, cards, section("History", timeline)], refresh };
}
