// Search and sort work on arrays, and only one page of rows is ever in the document.
// Names reach the page through textContent alone.
"use strict";
(() => {
  const PAGE = 25;
  const element = (id) => document.getElementById(id);
  const { columns, panels } = JSON.parse(element("data").textContent);
  const size = columns[0].values.length;
  const column = (name) => columns.find((candidate) => candidate.name === name);
  const cell = (source, row) => (source.words ? source.words[source.values[row]] : source.values[row]);

  const searched = ["gene", "gene_name", "top_class"].map(column).filter(Boolean);
  const everyRow = Array.from({ length: size }, (_, row) => row);
  const haystack = everyRow.map((row) => searched.map((source) => cell(source, row)).join("\n").toLowerCase());
  let order = everyRow;
  let matches = everyRow;
  let first = 0;

  // The column holds −log10 p, so a p-value too small for a double still prints and sorts.
  function probability(logarithm) {
    if (logarithm <= 3) return String(Number((10 ** -logarithm).toPrecision(3)));
    let exponent = Math.ceil(logarithm);
    let mantissa = (10 ** (exponent - logarithm)).toFixed(1);
    if (mantissa === "10.0") [mantissa, exponent] = ["1.0", exponent - 1];
    return `${mantissa}e-${exponent}`;
  }

  function text(source, row) {
    const value = cell(source, row);
    if (value === null) return "";
    if (source.kind === "probability") return probability(value);
    if (source.kind === "tail") return value > 0 ? probability(-Math.log10(value)) : "<1e-300";
    if (source.kind !== "real") return String(value);
    return value !== 0 && Math.abs(value) < 0.001 ? value.toExponential(1) : value.toFixed(4);
  }

  function sortKeys(source) {
    if (source.kind === "probability") return source.values.map((value) => (value === null ? null : -value));
    if (!source.words) return source.values;
    // Padded digits put g2 before g10, several times faster than Intl.Collator does.
    const padded = source.words.map((word) => word.toLowerCase().replace(/\d+/g, (run) => run.padStart(16, "0")));
    const place = new Array(padded.length).fill(null);
    Array.from(source.words.keys())
      .sort((a, b) => (padded[a] < padded[b] ? -1 : Number(padded[a] > padded[b])))
      .forEach((word, position) => (place[word] = source.words[word] === "" ? null : position));
    return source.values.map((word) => place[word]);
  }

  function sortBy(source, header) {
    const current = header.getAttribute("aria-sort");
    const descending = current ? current === "ascending" : source.kind === "real";
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", descending ? "descending" : "ascending");
    const keys = (source.keys ??= sortKeys(source));
    const sign = descending ? -1 : 1;
    order = everyRow
      .filter((row) => keys[row] !== null)
      .sort((a, b) => sign * (keys[a] - keys[b] || (source.kind === "probability" ? a - b : 0)))
      .concat(everyRow.filter((row) => keys[row] === null));
    filter();
  }

  function filter() {
    const query = element("search").value.trim().toLowerCase();
    const label = element("label")?.value ?? "";
    const labels = column("label");
    matches = order.filter(
      (row) => haystack[row].includes(query) && (label === "" || labels.values[row] === Number(label)),
    );
    first = 0;
    draw();
  }

  function draw() {
    const body = element("genes").tBodies[0];
    body.replaceChildren();
    for (const row of matches.slice(first, first + PAGE)) {
      const line = body.insertRow();
      for (const source of columns) {
        const panel = source.name === "gene" && panels[row];
        const content = document.createElement(panel ? "a" : "span");
        if (panel) content.href = `#${panel}`;
        content.textContent = text(source, row);
        const box = line.insertCell();
        box.className = source.words ? "name" : "number";
        box.append(content);
      }
    }
    const last = Math.min(first + PAGE, matches.length);
    const [from, to, total] = [first + 1, last, matches.length].map((number) => number.toLocaleString("en"));
    element("count").textContent = matches.length ? `${from}–${to} of ${total}` : "No gene matches";
    element("previous").disabled = first === 0;
    element("next").disabled = last === matches.length;
  }

  const headers = element("genes").tHead.rows[0].cells;
  columns.forEach((source, index) => {
    headers[index].firstElementChild.addEventListener("click", () => sortBy(source, headers[index]));
  });
  column("label")?.words.forEach((word, index) => element("label").add(new Option(word, index)));
  element("label")?.addEventListener("change", filter);
  element("search").addEventListener("input", filter);
  for (const [id, step] of [["previous", -PAGE], ["next", PAGE]]) {
    element(id).addEventListener("click", () => {
      first += step;
      draw();
    });
  }
  filter();
})();
