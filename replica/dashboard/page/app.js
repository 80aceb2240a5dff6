// Reads status every second, and the lists again whenever it shows a change.
import { complain, read } from "./api.js";
import { quarantine, showMembers, showPeers } from "./cluster.js";
import { conflicts } from "./conflicts.js";
import { el, fill, number, tag } from "./dom.js";
import { refreshHistory } from "./history.js";

const POLL_MS = 1000;
let shown;

function showSummary(status) {
  document.title = `${status.name} · statefuse-replica`;
  fill("name", status.name);
  fill("health", status.healthy ? tag("healthy", "good") : tag("needs attention", "warn"));
  const totals = {
    ops: number(status.ops),
    conflicts: number(status.conflicts),
    quarantined: number(status.quarantined),
    digest: status.digest.slice(0, 10),
  };
  fill("totals", Object.entries(totals).map(([name, total]) => el("div", {}, el("dt", {}, name), el("dd", {}, total))));
  fill("warnings", status.warnings.map((warning) => el("li", {}, warning)));
}

async function poll() {
  try {
    const status = await read("status");
    showSummary(status);
    showPeers(status);
    showMembers(status);
    const state = [status.digest, status.cursor, status.quarantined].join();
    if (state !== shown) await Promise.all([conflicts.refresh(), quarantine.refresh(), refreshHistory()]);
    shown = state;
    document.body.classList.remove("stale");
  } catch (error) {
    complain(error);
    fill("health", tag("not answering", "bad"));
    document.body.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

poll();
