// Calls to the server. Paths are relative, so each carries the token.
import { el, fill, number } from "./dom.js";

async function call(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("the dashboard's server has stopped; run `replica ui` again");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

export const read = (route, query = {}) => call(`v1/${route}?${new URLSearchParams(query)}`);

export const correct = (request) =>
  call("correct", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(request),
  });

export function complain(error) {
  fill("warnings", el("li", { class: "bad" }, error.message));
}

/** One page at a time of a listing. `show` is given its items. */
export class Pager {
  #cursors = [];
  #turn = 0;

  constructor(route, limit, show) {
    Object.assign(this, { route, limit, show, query: {} });
  }

  open(query) {
    this.query = query;
    this.#cursors = [];
    return this.refresh();
  }

  async refresh() {
    const turn = ++this.#turn;
    const cursor = this.#cursors.at(-1);
    const page = await read(this.route, { ...this.query, limit: this.limit, ...(cursor && { cursor }) });
    if (turn !== this.#turn) return;
    if (cursor && !page.items.length) return this.#move(null);
    this.show(page.items);
    this.next = page.next;
    const button = (label, to) => el("button", { click: () => this.#move(to()).catch(complain) }, label);
    fill(
      `${this.route}-pages`,
      Boolean(cursor) && button("Previous", () => null),
      Boolean(page.next) && button("Next", () => this.next),
      Boolean(cursor || page.next) && el("span", { class: "quiet" }, `${number(page.total)} in all`),
    );
  }

  #move(cursor) {
    if (cursor) this.#cursors.push(cursor);
    else this.#cursors.pop();
    return this.refresh();
  }
}
