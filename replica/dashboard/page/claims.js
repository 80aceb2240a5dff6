// How a key, a claim and its evidence look, wherever they are shown.
import { link } from "./address.js";
import { read } from "./api.js";
import { el, fill, keyName, quiet, tag, time } from "./dom.js";

const MAX_EVIDENCE = 5;
const TONES = { agreed: "good", resolved: "busy", unresolved: "warn", absent: "idle" };

export const keyLink = (key) => link("fact", key, keyName(key));
export const statusTag = (status) => tag(status, TONES[status]);
export const contextTags = (claim) => Object.entries(claim.context).map(([name, value]) => [" ", tag(`${name}=${value}`, "idle wraps")]);

/** A long value scrolls, and so must be in reach of the keyboard. */
export const value = (text) => el("code", { class: "value", tabindex: text.length > 120 && "0" }, text);

export function byline(claim) {
  const agent = JSON.parse(claim.provenance).agent;
  return [el("strong", {}, claim.author), typeof agent === "string" && ` as ${agent}`];
}

export function evidenceLine(evidence) {
  const quality = JSON.parse(evidence.metadata).quality;
  return [typeof quality === "string" && [tag(quality, "idle"), " "], evidence.pointer];
}

function evidence(id) {
  const line = el("li", {});
  read("evidence", { evidence_id: id }).then(
    (found) => fill(line, evidenceLine(found)),
    () => fill(line, "evidence that this replica does not hold"));
  return line;
}

export function support(claim) {
  return el("div", { class: "support" },
    el("p", {}, byline(claim), contextTags(claim)),
    quiet(time(claim.timestamp), ` · confidence ${claim.confidence}`),
    claim.evidence_ids.length > 0 && el("ul", {}, claim.evidence_ids.slice(0, MAX_EVIDENCE).map(evidence)));
}

/** Repeats of a value go together, so that they can't crowd a rival out. */
export const byValue = (claims) => [...Map.groupBy(claims, (claim) => claim.claim_ref).values()];
