// Shows the page that the address names. It reads status every second, and the page again on a change.
import { here, tab, to } from "./address.js";
import { read } from "./api.js";
import { browse } from "./browse.js";
import { cluster } from "./cluster.js";
import { el, fill, number, tag } from "./dom.js";
import { fact } from "./fact.js";
import { inbox } from "./inbox.js";
import "./keyboard.js";
import { ask, search } from "./search.js";

const POLL_MS = 1000;
const PAGES = new Map(Object.entries({ inbox, browse, fact, search, ask, cluster }));
const form = document.getElementById("search");
/** The open page. Its `refresh` is given the status, and whether memory has changed since its last call. */
let view;
let timer;

function open() {
  const { page, query } = here();
  view = { page, ...(PAGES.get(page) ?? inbox)(query), problem: el("p", { class: "error", role: "alert" }) };
  document.getElementById("view").replaceChildren(el("h1", {}, view.title), view.problem, ...view.parts);
  form.elements.namespace.value = query.namespace ?? "";
  if (query.q) form.elements.q.value = query.q;
  poll();
}

function showStatus(status) {
  document.title = `${view.title} · ${status.name}`;
  fill("name", status.name);
  fill("health", status.healthy ? tag("healthy", "good") : tag("needs attention", "warn"));
  fill("disputed", status.conflicts > 0 && tag(`${number(status.conflicts)} in conflict`, "warn"));
  fill("warnings", status.problems.map(({ message, fix }) => el("p", {}, message, fix && [" Try ", el("code", {}, fix)])));
  fill("tabs",
    tab("inbox", {}, view.page === "inbox", "Inbox"),
    tab("browse", {}, ["browse", "fact"].includes(view.page), "Browse"),
    tab("cluster", {}, view.page === "cluster", "Cluster"));
}

async function refresh(shown, status) {
  const state = [status.digest, status.cursor, status.quarantined, status.search.pending, status.search.to_compare].join();
  try {
    await shown.refresh(status, state !== shown.state);
    shown.state = state;
    fill(shown.problem);
  } catch (error) {
    fill(shown.problem, error.message);
  }
}

async function poll() {
  const shown = view;
  clearTimeout(timer);
  if (shown.isPolling) return void (shown.isWanted = true);
  Object.assign(shown, { isPolling: true, isWanted: false });
  try {
    const status = await read("status");
    showStatus(status);
    document.body.classList.remove("unreachable");
    await refresh(shown, status);
  } catch (error) {
    fill("warnings", el("p", { class: "bad" }, error.message));
    fill("health", tag("not answering", "bad"));
    document.body.classList.add("unreachable");
  }
  shown.isPolling = false;
  if (shown === view && !document.hidden) timer = setTimeout(poll, shown.isWanted ? 0 : POLL_MS);
}

function setTheme(theme) {
  if (!theme) return;
  document.documentElement.style.colorScheme = theme;
  localStorage.setItem("theme", theme);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = to(event.submitter?.value ?? "search", Object.fromEntries(new FormData(form)));
});
form.elements.namespace.addEventListener("focus", () =>
  read("namespaces", { limit: 1000 }).then(
    ({ items }) => fill("namespaces", items.map((value) => el("option", { value }))),
    () => fill("namespaces"))); // the next poll says what is wrong
document.getElementById("theme").addEventListener("click", () => {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  setTheme((localStorage.getItem("theme") ?? system) === "dark" ? "light" : "dark");
});
addEventListener("hashchange", () => {
  open();
  document.getElementById("view").focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.addEventListener("written", poll);
document.addEventListener("visibilitychange", poll);
setTheme(localStorage.getItem("theme"));
open();
