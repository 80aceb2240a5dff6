// Conflicts, with their candidates side by side and a form that corrects each.
import { Pager, correct, read } from "./api.js";
import { el, fill, fillKeyed, keyName, tag, time } from "./dom.js";
import { byline, evidenceLine, openHistory } from "./history.js";

const CLAIMS_PER_VALUE = 3;
const MAX_VALUES = 24;
const MAX_EVIDENCE = 5;

function evidence(id) {
  const line = el("li", {});
  read("evidence", { evidence_id: id }).then(
    (found) => fill(line, evidenceLine(found)),
    () => fill(line, "evidence that this replica does not hold"));
  return line;
}

function support(claim) {
  return el("div", { class: "support" },
    el("p", {}, byline(claim)),
    el("p", { class: "quiet" }, time(claim.timestamp), ` · confidence ${claim.confidence}`),
    el("ul", { class: "evidence" }, claim.evidence_ids.length
      ? claim.evidence_ids.slice(0, MAX_EVIDENCE).map(evidence)
      : el("li", { class: "quiet" }, "no evidence")));
}

/** Repeats of a value share one column, so that they can't crowd a rival out. */
function candidate(claims) {
  const more = claims.length - CLAIMS_PER_VALUE;
  return el("label", { class: "candidate" },
    el("span", { class: "choice" },
      el("input", { type: "radio", name: "choice", value: claims.at(-1).claim_id, required: "" }),
      el("code", { class: "value" }, claims[0].value)),
    claims.slice(-CLAIMS_PER_VALUE).map(support),
    more > 0 && el("p", { class: "quiet" }, `and ${more} earlier claims of it`));
}

function card(conflict) {
  const byValue = new Map();
  for (const claim of conflict.candidates) {
    if (!byValue.has(claim.value)) byValue.set(claim.value, []);
    byValue.get(claim.value).push(claim);
  }
  const error = el("p", { class: "error", role: "alert" });
  const other = el("input", { type: "radio", name: "choice", value: "", "aria-label": "Another value" });
  const text = el("input", { name: "text", placeholder: "Another value", "aria-label": "The other value", input: () => (other.checked = true) });
  const button = el("button", { class: "primary" }, "Correct");

  async function submit(event) {
    event.preventDefault();
    const form = new FormData(event.target);
    button.disabled = true;
    try {
      if (other.checked && !text.value) throw new Error("Type the other value, or choose a candidate.");
      const done = await correct({
        ...conflict.key,
        conflict_id: conflict.conflict_id,
        reason: form.get("reason"),
        claim_id: form.get("choice") || null,
        text: text.value,
        is_json: form.has("is_json"),
      });
      fill(error, done.warnings?.join(" "));
      await Promise.all([conflicts.refresh(), openHistory(conflict.key)]);
    } catch (failure) {
      fill(error, failure.message);
    }
    button.disabled = false;
  }

  return el("form", { class: "conflict", submit },
    el("h3", {},
      el("span", {}, keyName(conflict.key)),
      tag(`${conflict.distinct_values.length} values`, "warn"),
      el("button", { type: "button", class: "link", click: () => openHistory(conflict.key) }, "History")),
    el("div", { class: "candidates" }, [...byValue.values()].slice(-MAX_VALUES).map(candidate)),
    byValue.size > MAX_VALUES && el("p", { class: "quiet" }, `${byValue.size - MAX_VALUES} earlier values are in its history.`),
    el("div", { class: "fix" },
      other, text,
      el("label", { class: "quiet" }, el("input", { type: "checkbox", name: "is_json" }), " JSON"),
      el("input", { name: "reason", placeholder: "Why, and what you checked", "aria-label": "Reason", required: "" }),
      button),
    error);
}

export const conflicts = new Pager("conflicts", 10, (items) =>
  fillKeyed("conflicts", items, (conflict) => conflict.conflict_id, card, "This replica knows of no conflict."));
