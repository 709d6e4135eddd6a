// A table that pages through one of the API's lists, newest first.

import { get } from "./api.js";
import { $, $$, el, fill, labelled, setText } from "./dom.js";

const PAGE = 8;

export class Pager {
  #cursors = [];
  #filter = {};
  #next = null;
  #requests = 0;
  #newer = el("button", "Newer");
  #older = el("button", "Older");
  #position = el("span.muted");

  /** `row(item)` makes a table row, and `current()` gives the id of the one to mark. */
  constructor(section, path, row, current) {
    Object.assign(this, { path, row, current, body: $("tbody", section), headings: $$("th", section) });
    $(".pager", section).append(this.#position, this.#newer, this.#older);
    this.#newer.addEventListener("click", () => this.#turn(this.#cursors.slice(0, -1)));
    this.#older.addEventListener("click", () => this.#turn([...this.#cursors, this.#next]));
  }

  get atStart() {
    return this.#cursors.length === 0;
  }

  /** Show the newest of those that match `filter`, which holds query parameters. */
  toStart(filter = {}) {
    this.#filter = filter;
    this.#cursors = [];
    return this.refresh();
  }

  async refresh() {
    const request = ++this.#requests;
    const query = new URLSearchParams({ ...this.#filter, limit: PAGE });
    if (!this.atStart) query.set("cursor", this.#cursors.at(-1));
    const { items, total, next } = await get(`${this.path}?${query}`);
    if (request !== this.#requests) return [];
    if (!items.length && !this.atStart) { // the last of this page was deleted
      this.#cursors.pop();
      return this.refresh();
    }
    this.#next = next;
    this.#newer.disabled = this.atStart;
    this.#older.disabled = !next;
    setText(this.#position, `Page ${this.#cursors.length + 1} of ${Math.ceil(total / PAGE) || 1}`);
    this.total = total;
    fill(this.body, items.map((item) => {
      const row = labelled(this.row(item), this.headings);
      row.dataset.id = item.id;
      row.setAttribute("aria-current", item.id === this.current());
      return row;
    }));
    return items;
  }

  #turn(cursors) {
    this.#cursors = cursors;
    this.#newer.disabled = this.#older.disabled = true;
    this.refresh().catch(() => {}); // the next poll tries again, and reports it
  }
}
