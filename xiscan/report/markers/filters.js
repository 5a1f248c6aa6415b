// Filter by class and pattern. showTable() reads its rows from #data and attaches its own listeners,
// so each choice gives it those rows and a fresh copy of its controls.
(() => {
  "use strict";
  const element = (id) => document.getElementById(id);
  const { columns, panels } = JSON.parse(element("data").textContent);
  const blank = element("rows").cloneNode(true);
  const everyRow = Array.from(columns[0].values.keys());

  function passes(name) {
    const wanted = element(name).value;
    if (wanted === "") return () => true;
    const source = columns.find((candidate) => candidate.name === name);
    const words = JSON.parse(wanted);
    return (row) => source !== undefined && words.includes(source.words[source.values[row]]);
  }

  function show() {
    const rows = everyRow.filter(passes("class")).filter(passes("pattern"));
    const chosen = columns.map((source) => ({ ...source, values: rows.map((row) => source.values[row]) }));
    element("data").textContent = JSON.stringify({ columns: chosen, panels });

    const [query, label] = [element("search").value, element("label")?.value];
    const sorted = element("genes").querySelector("th[aria-sort]");
    element("rows").replaceWith(blank.cloneNode(true));
    element("search").value = query;
    showTable();
    if (label) {
      element("label").value = label;
      element("label").dispatchEvent(new Event("change"));
    }
    const header = sorted && element("genes").tHead.rows[0].cells[sorted.cellIndex];
    while (header && header.getAttribute("aria-sort") !== sorted.getAttribute("aria-sort")) {
      header.firstElementChild.click();
    }
  }

  for (const name of ["class", "pattern"]) element(name).addEventListener("change", show);
  show();
})();
