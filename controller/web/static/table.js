// A table whose rows are kept from one refresh to the next.
import { fill, h } from "./dom.js";

const PAGE = innerWidth > 760 ? 100 : 20;

// A column is { title, class, label, cell(item) }. With `label`, a phone shows the title in the cell.
export function table({ title, columns, key, page = PAGE }) {
  let rows = new Map();
  let shown = page;
  let latest;
  const heading = title && h("h2");
  const body = h("tbody");
  const grid = h("table", { "aria-label": title }, h("thead", {}, h("tr", {}, columns.map(headCell))), body);
  const empty = h("p", { class: "empty" });
  const more = h("button", { onclick: () => ((shown += 5 * page), update(...latest)) });

  function row(item) {
    const cells = () => columns.map((column) => h("td", { class: column.class, "data-label": column.label && column.title }));
    const line = rows.get(key(item)) ?? h("tr", {}, cells());
    columns.forEach((column, n) => fill(line.cells[n], column.cell(item)));
    return [key(item), line];
  }

  function update(items, whenEmpty) {
    latest = [items, whenEmpty];
    rows = new Map(items.slice(0, shown).map(row));
    const lines = [...rows.values()];
    if (lines.length !== body.rows.length || lines.some((line, n) => line !== body.rows[n])) body.replaceChildren(...lines);
    if (heading) fill(heading, title, " ", h("span", { class: "soft" }, `(${items.length})`));
    fill(empty, whenEmpty);
    fill(more, `Show more (${items.length - shown} left)`);
    grid.hidden = !items.length;
    empty.hidden = items.length > 0;
    more.hidden = items.length <= shown;
  }

  return { element: h("div", { class: "card" }, heading, grid, empty, more), update };
}

const headCell = (column) => h("th", { class: column.class?.replace("value", ""), scope: "col" }, column.title);
