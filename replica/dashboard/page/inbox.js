// Conflicts, suspects and stale conclusions, in one list.
import { link, pages, tab } from "./address.js";
import { read } from "./api.js";
import { claimCard, conflictCard, suspectCard } from "./cards.js";
import { el, fill, fillKeyed, number, quiet } from "./dom.js";

const KINDS = [
  { kind: "conflicts", label: "Conflicts", card: conflictCard, id: (item) => item.conflict_id },
  { kind: "suspects", label: "Suspects", card: suspectCard, id: (item) => item.a.claim_id + item.b.claim_id },
  { kind: "stale", label: "Stale", card: claimCard, id: (item) => JSON.stringify([item.claim_id, item.because]) },
];
const OF_EACH = 5;
const OF_ONE = 20;

export function inbox({ kind: chosen, namespace, cursor }) {
  const tabs = el("nav", { class: "tabs", "aria-label": "Kinds" });
  const [cards, rest] = [el("div", {}), el("div", {})];

  async function refresh(status, hasChanged) {
    if (!hasChanged) return;
    const lists = await Promise.all(KINDS.map(async (one) => {
      const paging = one.kind === chosen ? { limit: OF_ONE, cursor } : { limit: chosen ? 1 : OF_EACH };
      return { ...one, ...(await read(one.kind, { namespace, ...paging })) };
    }));
    const shown = lists.filter(({ kind }) => !chosen || kind === chosen);
    fill(tabs,
      tab("inbox", { namespace }, !chosen, "All", lists.reduce((sum, { total }) => sum + total, 0)),
      lists.map(({ kind, label, total }) => tab("inbox", { kind, namespace }, kind === chosen, label, total)));
    const items = shown.flatMap((list) => list.items.map((item) => ({ id: list.id(item), build: () => list.card(item) })));
    const isAlone = !status.peers.some((peer) => peer.state === "in_sync");
    fillKeyed(cards, items, (item) => item.id, (item) => item.build(),
      `Nothing to settle.${isAlone ? " No peer is in sync, so other hosts may know otherwise." : ""}`);
    fill(rest, chosen ? shown.map((list) => pages(list)) : el("p", { class: "pages" },
      shown.map(({ kind, label, total, next }) => next && link("inbox", { kind, namespace }, `All ${number(total)}: ${label.toLowerCase()}`))));
  }

  const hint = quiet(el("kbd", {}, "j"), " ", el("kbd", {}, "k"), " choose a card. Then press the key on one of its buttons.");
  hint.classList.add("hint");
  return { title: namespace ? `Inbox of ${namespace}` : "Inbox", parts: [tabs, hint, cards, rest], refresh };
}
