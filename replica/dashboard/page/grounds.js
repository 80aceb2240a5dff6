// A picture of what a conclusion rests on: a tree of claims, with the broken ones marked.
import { read } from "./api.js";
import { keyLink, value } from "./claims.js";
import { el, quiet, tag } from "./dom.js";

const MAX_NODES = 60;

export function grounds(claimId, because) {
  const whys = new Map(because.map((cause) => [cause.claim_id, cause.why]));
  const drawn = new Set();

  async function branch(id) {
    const isRepeat = drawn.has(id);
    drawn.add(id);
    const claim = await read("claim", { claim_id: id }).catch(() => null);
    const inputs = isRepeat ? [] : claim?.derived_from ?? [];
    const shown = inputs.slice(0, Math.max(0, MAX_NODES - drawn.size));
    const why = whys.get(id);
    const below = await Promise.all(shown.map(branch));
    const isShaken = below.some((input) => input.querySelector(".bad"));
    return el("li", {},
      el("div", { class: `ground ${why ? "bad" : isShaken ? "warn" : "good"}` },
        claim ? [el("p", {}, keyLink(claim.key)), value(claim.value)] : quiet(`claim ${id.slice(0, 16)}…`),
        why ? tag(why, "bad") : isShaken && tag("stale", "warn"),
        shown.length < inputs.length && quiet(`and ${inputs.length - shown.length} more inputs`)),
      below.length > 0 && el("ul", { "aria-label": "rests on" }, below));
  }

  const tree = el("ul", { class: "grounds" });
  branch(claimId).then((top) => tree.append(top));
  return tree;
}
