// The namespaces, and one namespace's facts by subject.
import { link, pages, to } from "./address.js";
import { read } from "./api.js";
import { byValue, contextTags, statusTag, value } from "./claims.js";
import { el, fill, keyName, quiet, section, tag } from "./dom.js";

const MAX_VALUES = 5;

async function namespaces({ prefix, cursor }) {
  const page = await read("namespaces", { prefix, cursor, limit: 200 });
  if (!page.items.length) return quiet("No namespace here has an active claim.");
  return [el("ul", { class: "tiles" }, page.items.map((namespace) => el("li", {}, link("browse", { namespace }, namespace)))), pages(page)];
}

function row(explanation, view) {
  const { key, status, selected, disputes, stale } = explanation;
  const isOurs = (conflict) => conflict.link_id ? disputes.includes(conflict.conflict_id) : keyName(conflict.key) === keyName(key);
  const rivals = [...view.unresolved, ...view.surfaced_conflicts].filter(isOurs)
    .flatMap((conflict) => conflict.candidates.filter((claim) => !conflict.link_id || keyName(claim.key) === keyName(key)));
  const chosen = view.selected.filter((claim) => selected.includes(claim.claim_id));
  const isPassedOver = (claim) => status === "resolved" && !chosen.includes(claim);
  const values = byValue([...chosen, ...rivals]);
  return el("div", { class: "row" },
    el("dt", {}, link("fact", key, key.predicate)),
    el("dd", {},
      values.slice(0, MAX_VALUES).map(([claim]) => el("div", {}, value(claim.value), contextTags(claim), isPassedOver(claim) && [" ", tag("rival", "idle")])),
      values.length > MAX_VALUES && quiet(`and ${values.length - MAX_VALUES} more`)),
    el("dd", {}, statusTag(status), stale.length > 0 && [" ", tag("stale", "warn")]));
}

async function facts({ namespace, subject, cursor }) {
  const view = await read("view", { namespace, subject, cursor, limit: 50 });
  const subjects = Map.groupBy(view.explanations, ({ key }) => key.subject);
  const near = new Set(view.near.map(({ key }) => key.subject));
  return [
    subjects.size === 0 && quiet("No active claim is here."),
    near.size > 0 && el("p", { class: "pages" }, "Spelled nearly alike:", [...near].map((name) => link("browse", { namespace, subject: name }, name))),
    [...subjects].map(([name, found]) =>
      section(link("browse", { namespace, subject: name }, name), el("dl", {}, found.map((one) => row(one, view))))),
    pages(view),
  ];
}

export function browse(query) {
  const { namespace } = query;
  const [name, label] = namespace ? ["subject", "Go to a subject"] : ["prefix", "Names that start with"];
  const submit = (event) => {
    event.preventDefault();
    location.hash = to("browse", { namespace, [name]: new FormData(event.target).get(name) });
  };
  const filter = el("form", { class: "pages", submit },
    el("input", { name, placeholder: label, "aria-label": label, value: query[name] ?? "" }),
    el("button", {}, "Go"),
    namespace && [link("inbox", { namespace }, "Its inbox"), link("browse", {}, "All namespaces")]);
  const body = el("div", {});
  const refresh = async (status, hasChanged) => hasChanged && fill(body, await (namespace ? facts : namespaces)(query));
  return { title: namespace ?? "Namespaces", parts: [filter, body], refresh };
}
