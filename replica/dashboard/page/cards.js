// A card for each thing that a person can settle: a conflict, two suspects, or one claim.
import { write } from "./api.js";
import { byValue, keyLink, support, value } from "./claims.js";
import { el, fill, keyName, quiet, tag } from "./dom.js";
import { grounds } from "./grounds.js";

const CLAIMS_PER_VALUE = 3;
const MAX_VALUES = 24;
const DEFAULT_REASON = "settled in the dashboard";

/** `act` is given the reason. It returns what the server answered. */
function button(label, shortcut, act, said) {
  const click = (event) => settle(event.target.closest(".card"), act, said);
  return el("button", { type: "button", click, "aria-keyshortcuts": shortcut ?? false },
    label, shortcut && el("kbd", { "aria-hidden": "true" }, shortcut));
}

async function settle(card, act, said) {
  if (card.ariaBusy) return;
  card.ariaBusy = "true";
  try {
    const { warnings = [], undo } = await act(card.querySelector("[name=reason]").value.trim() || DEFAULT_REASON);
    announce([said, ...warnings].join(" "), undo);
  } catch (error) {
    fill(card.querySelector(".error"), error.message);
  }
  card.ariaBusy = null;
  document.dispatchEvent(new Event("written"));
}

function announce(text, undo) {
  const done = document.getElementById("done");
  const click = () => undo().then(() => announce("Undone."), (error) => announce(error.message));
  done.replaceChildren(el("p", {}, text,
    undo && el("button", { click, "aria-keyshortcuts": "u" }, "Undo", el("kbd", { "aria-hidden": "true" }, "u")),
    el("button", { click: () => done.replaceChildren() }, "Close")));
}

const linking = (namespace, kind, a, b) => async (reason) => {
  const made = await write("link", { namespace, kind, a, b, reason });
  return { ...made, undo: () => write("withdraw", { claim_id: made.claim_id, reason: "undone in the dashboard" }) };
};

const acting = (act, request) => (reason) => write(act, { ...request, reason });

function side(claims, number, request, isNamed, agents) {
  const claim = claims.at(-1);
  const keep = acting("keep", { ...request, claim_id: claim.claim_id });
  const more = claims.length - CLAIMS_PER_VALUE;
  return el("div", { class: "candidate" },
    isNamed && el("p", {}, keyLink(claim.key)),
    value(claim.value),
    agents && quiet(agents === 1 ? "One agent says so" : `${agents} agents say so`),
    claims.slice(-CLAIMS_PER_VALUE).map(support),
    more > 0 && quiet(`and ${more} earlier claims of it`),
    button("Keep this", number <= 9 ? String(number) : null, keep, `Kept one value of ${keyName(claim.key)}.`));
}

function typed(act, request, key) {
  const submit = (event) => {
    event.preventDefault();
    const form = new FormData(event.target);
    const correct = acting(act, { ...request, text: form.get("text"), is_json: form.has("is_json") });
    settle(event.target.closest(".card"), correct, `Corrected ${keyName(key)}.`);
  };
  return el("form", { submit },
    el("input", { name: "text", placeholder: "Another value", "aria-label": "Another value", required: "" }),
    el("label", {}, el("input", { type: "checkbox", name: "is_json" }), " JSON"),
    el("button", {}, "Correct"));
}

function card(kind, tone, title, body, ...actions) {
  return el("article", { class: "card", tabindex: "0" },
    el("h2", {}, tag(kind, tone), " ", title),
    body,
    el("div", { class: "actions" }, actions,
      el("input", { name: "reason", placeholder: "Why (optional)", "aria-label": "Reason" })),
    el("p", { class: "error", role: "alert" }));
}

export function conflictCard({ conflict_id, link_id, key, candidates, distinct_values, support: counts }) {
  const values = byValue(candidates);
  const isNamed = new Set(candidates.map((claim) => keyName(claim.key))).size > 1;
  const agents = (claims) => counts.some((count) => count > 1) && counts[distinct_values.indexOf(claims[0].value)];
  const body = [
    el("div", { class: "candidates" }, values.slice(-MAX_VALUES).map((claims, n) => side(claims, n + 1, { conflict_id }, isNamed, agents(claims)))),
    values.length > MAX_VALUES && quiet(`${values.length - MAX_VALUES} earlier values are in its history, and go too.`),
  ];
  if (link_id) {
    const reconcile = async (reason) => {
      await write("withdraw", { claim_id: link_id, reason });
      return write("link", { namespace: key.namespace, kind: "compatible", a: values[0][0].claim_id, b: values[1][0].claim_id, reason });
    };
    return card("dispute", "bad", "Someone linked these as contradicting", body,
      button("Both hold", "c", reconcile, "Marked as compatible."));
  }
  return card("conflict", "warn", keyLink(key), body,
    typed("keep", { conflict_id, claim_id: candidates.at(-1).claim_id }, key),
    button("Takes many values", null, linking(key.namespace, "many_values", key.predicate),
      `Every ${key.predicate} in ${key.namespace} now takes many values.`));
}

export function suspectCard({ a, b, judged_by }) {
  const { namespace } = a.key;
  const judge = (kind) => linking(namespace, kind, a.claim_id, b.claim_id);
  const same = (part, shortcut) => a.key[part] !== b.key[part] &&
    button(`Same ${part}`, shortcut, linking(namespace, `same_${part}`, a.key[part], b.key[part]),
      `${a.key[part]} and ${b.key[part]} are now read as one.`);
  return card("suspect", "busy", judged_by ? `${judged_by} says that these two disagree` : "These two may disagree",
    el("div", { class: "candidates" }, side([a], 1, { other_id: b.claim_id }, true), side([b], 2, { other_id: a.claim_id }, true)),
    button("Both hold", "c", judge("compatible"), "Marked as compatible."),
    button("They contradict", "x", judge("contradicts"), "Linked as contradicting."),
    same("subject", "s"), same("predicate", "p"));
}

/** For a stale conclusion, or with no causes for any active claim. */
export function claimCard({ claim_id, key, value: text, because = [] }, claim) {
  const isStale = because.length > 0;
  const body = isStale || claim.derived_from.length ? grounds(claim_id, because) : value(text);
  return card(...(isStale ? ["stale", "idle"] : ["active", "good"]), keyLink(key), [body, claim && support(claim)],
    isStale && button("Still holds", "h", acting("renew", { claim_id }), `${keyName(key)} now rests on what holds today.`),
    button("Withdraw", "w", acting("withdraw", { claim_id }), `Withdrew a value of ${keyName(key)}.`),
    typed("renew", { claim_id }, key));
}
