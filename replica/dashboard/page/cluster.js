// The cluster as this replica sees it: peers, members, quarantine and the audit trail.
import { link, pages } from "./address.js";
import { read } from "./api.js";
import { code, duration, el, fill, fillKeyed, number, quiet, section, table, tag, time } from "./dom.js";

const TONES = {
  in_sync: "good", active: "good",
  syncing: "busy", rotating: "busy",
  failing: "bad", revoked: "bad",
  untrusted: "warn", away: "idle",
};
const WIDTH = 420;
const LABELLED_NODES = 10;

const words = (state) => state.replaceAll("_", " ");
const clip = (name) => (name.length > 14 ? name.slice(0, 13) + "…" : name);

/** Every replica is a spoke of the broker. The first is this one. */
function picture(status) {
  const linked = status.broker.connected;
  const self = { name: status.name, state: linked ? "this replica" : "offline", tone: linked ? "self" : "bad" };
  const all = [self, ...status.peers.map((p) => ({ name: p.name, state: words(p.state), tone: TONES[p.state] }))];
  const labelled = all.length <= LABELLED_NODES;
  const [cx, cy] = [WIDTH / 2, 125];
  const spokes = all.map((node, n) => {
    const angle = Math.PI * (1 + (2 * n) / all.length);
    const [x, y] = [cx + 160 * Math.cos(angle), cy + 78 * Math.sin(angle)];
    const top = y < cy - 1 ? y - 32 : y + 26;
    return el("g", { class: `node ${node.tone}` },
      el("title", {}, `${node.name}: ${node.state}`),
      el("line", { x1: cx, y1: cy, x2: x, y2: y }),
      el("circle", { cx: x, cy: y, r: labelled ? 11 : 6 }),
      labelled && el("text", { x, y: top }, clip(node.name)),
      labelled && el("text", { x, y: top + 14, class: "state" }, node.state));
  });
  return el("svg", { viewBox: all.length > 2 ? `0 0 ${WIDTH} 250` : `0 95 ${WIDTH} 85`, role: "img", "aria-label": "Replicas around the broker" },
    spokes,
    el("g", { class: "broker" },
      el("title", {}, status.broker.url ?? "no broker is configured"),
      el("rect", { x: cx - 36, y: cy - 14, width: 72, height: 28, rx: 6 }),
      el("text", { x: cx, y: cy + 4 }, status.broker.url ? "broker" : "no broker")));
}

function peers(status) {
  const rows = status.peers.map((peer) => [
    peer.name,
    tag(words(peer.state), TONES[peer.state]),
    number(peer.ops),
    `${duration((Date.now() - Date.parse(peer.last_contact)) / 1000)} ago`,
    `${peer.clock_offset_s <= -0.5 ? "−" : "+"}${duration(peer.clock_offset_s)}`,
  ]);
  return [picture(status), rows.length
    ? table(["Peer", "State", "Ops", "Contact", "Clock"], rows)
    : quiet("No peer has answered, so the lack of a conflict proves little.")];
}

function totals(status) {
  const figures = {
    ops: number(status.ops), conflicts: number(status.conflicts), quarantined: number(status.quarantined),
    digest: status.digest.slice(0, 10), root: status.root.slice(0, 10), version: status.version,
  };
  return Object.entries(figures).map(([name, figure]) => el("div", {}, el("dt", {}, name), el("dd", {}, figure)));
}

function members(status, all) {
  const listed = status.members.filter((member) => all || member.status !== "revoked");
  const hidden = status.members.length - listed.length;
  const patterns = (member, list) => (member.role === "admin" ? "–" : list.join(" ") || "nothing");
  return [
    table(["Name", "Role", "Reads", "Writes", "Status", "Key", "Key age"], listed.map((member) => [
      member.name, member.role, patterns(member, member.reads), patterns(member, member.namespaces),
      tag(member.retired ? "retired" : member.status, TONES[member.status]),
      el("code", { title: member.key }, member.key.slice(0, 8)),
      duration(member.key_age_s),
    ])),
    hidden > 0 && el("p", { class: "pages" }, link("cluster", { all: "yes" }, `Show ${number(hidden)} revoked`)),
  ];
}

function quarantined(item) {
  const body = el("div", {});
  const open = () =>
    read("quarantine/item", { id: item.id }).then(
      ({ explanation, content }) => fill(body,
        el("p", {}, explanation),
        el("p", { class: "quiet" }, content.kind, " ", content.namespace, " · seen ", time(item.first_seen)),
        el("pre", {}, content.body),
        code(item.id)),
      (error) => fill(body, el("p", { class: "error" }, error.message)));
  return el("details", { toggle: open },
    el("summary", {}, tag(words(item.reason), "bad"), " ", el("span", { title: item.author ?? "" }, clip(item.author ?? "no author")), el("span", { class: "quiet" }, ` from ${item.source}`)),
    body);
}

const audited = (entry) => [time(entry.received), entry.by, [entry.summary, !entry.counts && [" ", tag("undone", "bad")]]];

export function cluster(query) {
  const parts = { totals: el("dl", { class: "totals" }) };
  for (const name of ["peers", "members", "held", "heldPages", "audit"]) parts[name] = el("div", { id: name });

  async function refresh(status, hasChanged) {
    fill(parts.totals, totals(status));
    fill(parts.peers, peers(status));
    fill(parts.members, members(status, query.all));
    if (!hasChanged) return;
    const [held, audit] = await Promise.all([
      read("quarantine", { limit: 10, cursor: query.held }),
      read("audit", { limit: 25, cursor: query.audit, since: query.since }),
    ]);
    fillKeyed(parts.held, held.items, (item) => item.id + item.reason, quarantined, "Nothing is in quarantine.");
    fill(parts.heldPages, pages(held, "held"));
    const since = (days) => new Date(Date.now() - days * 864e5).toISOString().slice(0, 10) + "T00:00:00Z";
    fill(parts.audit,
      el("p", { class: "pages" }, link("cluster", { since: since(1) }, "Since yesterday"), link("cluster", { since: since(30) }, "30 days"), link("cluster", {}, "All")),
      table(["Received", "By", "Act"], audit.items.map(audited)), pages(audit, "audit"));
  }

  return {
    title: "Cluster",
    parts: [
      parts.totals, section("Peers", parts.peers), section("Members, scopes and keys", parts.members),
      section("Quarantine", parts.held, parts.heldPages), section("Audit trail", parts.audit),
    ],
    refresh,
  };
}
