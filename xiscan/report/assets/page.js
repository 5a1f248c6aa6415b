// Search, filters and sort work on arrays, and only one page of rows is ever in the document.
// Names reach the page through textContent alone.
"use strict";
(() => {
  const LONG_NAME = 22; // characters; a longer word may break anywhere
  const MOST_NAMED = 30; // in a remark on the genes that a search cannot show
  const withCommas = (number) => number.toLocaleString("en");
  const cell = (source, row) => (source.words ? source.words[source.values[row]] : source.values[row]);

  function saveFile(name, type, content) {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(content, { type }));
    link.download = name;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }

  function setUpFigure(figure) {
    const image = figure.querySelector("img");
    const [tools, enlarge, save] = ["div", "button", "button"].map((tag) => document.createElement(tag));
    tools.className = "tools";
    [enlarge.textContent, save.textContent] = ["Enlarge", "Save SVG"];
    enlarge.addEventListener("click", () => {
      // At least the size that it was drawn for; one that has that already grows further.
      const width = Math.max(Number(image.getAttribute("width")), 1.6 * image.clientWidth);
      figure.style.setProperty("--enlarged", `${width}px`);
      enlarge.textContent = figure.classList.toggle("enlarged") ? "Shrink" : "Enlarge";
    });
    save.addEventListener("click", () => {
      const bytes = Uint8Array.from(atob(image.src.split(",")[1]), (character) => character.charCodeAt(0));
      saveFile(`${figure.dataset.name}.svg`, "image/svg+xml", [bytes]);
    });
    tools.append(enlarge, save);
    figure.append(tools);
  }

  // The column holds −log10 p, so a p-value too small for a double still prints and sorts.
  function probability(logarithm, digits) {
    if (logarithm <= 3) return String(Number((10 ** -logarithm).toPrecision(digits + 1)));
    let exponent = Math.ceil(logarithm);
    let mantissa = 10 ** (exponent - logarithm);
    if (mantissa.toFixed(digits - 1).startsWith("10")) [mantissa, exponent] = [1, exponent - 1];
    return `${mantissa.toFixed(digits - 1)}e-${exponent}`;
  }

  function shownText(source, row) {
    const value = cell(source, row);
    if (value === null) return "";
    if (source.kind === "probability") return probability(value, 2);
    if (source.kind === "tail") return value > 0 ? probability(-Math.log10(value), 2) : "<1e-300";
    if (source.kind !== "real") return String(value);
    if (source.unbounded.has(row)) return value > 0 ? "∞" : "-∞";
    const vanishes = value !== 0 && Math.abs(value) < 0.001 && source.decimals > 2;
    return vanishes ? value.toExponential(1) : value.toFixed(source.decimals);
  }

  // As in xiscan's own files, a name that a spreadsheet would run gets a leading apostrophe.
  function savedText(source, row) {
    const value = cell(source, row);
    if (value === null) return "";
    if (source.kind === "probability") return probability(value, 4);
    if (!source.words) return String(value);
    const text = source.formulas.has(value) ? `'${value}` : value;
    return /["\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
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

  // Finds genes by id or symbol, whatever the case, also among those that have no row on the page.
  class GeneSearch {
    constructor(sources) {
      this.sources = sources;
      for (const source of sources) source.lower = source.words.map((word) => word.toLowerCase());
      const namesOf = (codes) => new Set(sources.flatMap((source) => codes(source).map((code) => source.lower[code])));
      this.known = new Set(sources.flatMap((source) => source.lower));
      this.onPage = namesOf((source) => source.values);
      this.leftOut = namesOf((source) => source.leftOut ?? []);
    }

    // One term, which may be part of a name; or a list, whose terms must be whole names.
    terms(query) {
      const lower = query.toLowerCase();
      if (this.sources.some((source) => source.lower.some((word) => word.includes(lower)))) return [query];
      const pieces = query.split(/[,;\t]/).map((piece) => piece.trim());
      const terms = pieces.flatMap((piece) => (this.known.has(piece.toLowerCase()) ? [piece] : piece.split(/\s+/)));
      return [...new Set(terms.filter(Boolean))];
    }

    // The rows that match, with exact matches first.
    find(terms, rows) {
      const wanted = new Set(terms.map((term) => term.toLowerCase()));
      const matching = (test) => {
        const passes = this.sources.map((source) => source.lower.map(test));
        return (row) => this.sources.some((source, index) => passes[index][source.values[row]]);
      };
      const isExact = matching((word) => wanted.has(word));
      if (wanted.size !== 1) return rows.filter(isExact);
      const [part] = wanted;
      const holdsPart = matching((word) => word.includes(part));
      return rows.filter(isExact).concat(rows.filter((row) => holdsPart(row) && !isExact(row)));
    }

    // Says why rows of these genes are not among those found.
    explain(terms, found, ifAbsent) {
      const seen = new Set(this.sources.flatMap((source) => found.map((row) => source.lower[source.values[row]])));
      const reasonFor = (name) => {
        if (this.leftOut.has(name)) {
          const which = this.onPage.has(name) ? "some rows are" : "all rows are";
          return `Tested, but ${which} too far down for this page, and only in the result file`;
        }
        if (seen.has(name)) return null;
        if (this.onPage.has(name)) return "Hidden by the filters";
        if (this.known.has(name)) return "Could not be tested; the result file says why";
        return terms.length > 1 || !found.length ? ifAbsent : null;
      };
      const byReason = new Map();
      for (const term of terms) {
        const reason = reasonFor(term.toLowerCase());
        if (reason) byReason.set(reason, [...(byReason.get(reason) ?? []), term]);
      }
      const lines = Array.from(byReason, ([reason, names]) => {
        const more = names.length > MOST_NAMED ? ` and ${withCommas(names.length - MOST_NAMED)} more` : "";
        return `${reason}: ${names.slice(0, MOST_NAMED).join(", ")}${more}.`;
      });
      return lines.join("\n");
    }
  }

  function setUpTable(section) {
    const part = (name) => section.querySelector(`.${name}`);
    const { name, columns, hits, panels, ifAbsent } = JSON.parse(section.querySelector("script").textContent);
    for (const source of columns) {
      source.formulas = new Set(source.formulas);
      source.unbounded = new Set(source.unbounded);
    }
    const column = (wanted) => columns.find((source) => source.name === wanted);
    const visible = columns.filter((source) => source.visible);
    const headers = Array.from(part("rows").tHead.rows[0].cells);
    const menus = Array.from(section.querySelectorAll("select[data-column]"));
    const everyRow = Array.from(columns[0].values.keys());
    const search = new GeneSearch(["gene", "gene_name"].map(column).filter(Boolean));

    // All that the reader has chosen. The controls and the rows are both drawn from it, and it is
    // kept in the browser's history, so that they agree after Back.
    const untouched = { query: "", hitsOnly: false, chosen: {}, sorted: null, descending: false, first: 0, size: 25 };
    let state = untouched;
    let matches = everyRow;
    let ordered = { key: "null false", rows: everyRow };

    function change(changes) {
      state = { ...state, first: 0, ...changes };
      show();
      remember();
    }

    function remember() {
      try {
        history.replaceState({ ...history.state, [section.id]: state }, "");
      } catch {
        // Some browsers limit how often this may be done. The next change tries again.
      }
    }

    function recall() {
      state = history.state?.[section.id] ?? state;
      // The file may have been written again since, with other columns or classes.
      const isOffered = (menu) => Array.from(menu.options).some((x) => x.value === (state.chosen[menu.id] ?? ""));
      if (!menus.every(isOffered) || (state.sorted && !column(state.sorted))) state = untouched;
      show();
      remember();
    }

    function sortedRows() {
      const key = `${state.sorted} ${state.descending}`;
      if (ordered.key === key) return ordered.rows;
      const source = column(state.sorted);
      let rows = everyRow;
      if (source) {
        const keys = (source.keys ??= sortKeys(source));
        const sign = state.descending ? -1 : 1;
        rows = everyRow
          .filter((row) => keys[row] !== null)
          .sort((a, b) => sign * (keys[a] - keys[b] || (source.kind === "probability" ? a - b : 0)))
          .concat(everyRow.filter((row) => keys[row] === null));
      }
      ordered = { key, rows };
      return rows;
    }

    function show() {
      if (part("search").value !== state.query) part("search").value = state.query;
      part("hits").checked = state.hitsOnly;
      part("page-size").value = state.size;
      headers.forEach((header, index) => {
        if (visible[index].name !== state.sorted) header.removeAttribute("aria-sort");
        else header.setAttribute("aria-sort", state.descending ? "descending" : "ascending");
      });

      matches = sortedRows();
      if (state.hitsOnly) matches = matches.filter((row) => hits[row] === "1");
      for (const menu of menus) {
        menu.value = state.chosen[menu.id] ?? "";
        if (!menu.value) continue;
        const [source, words] = [column(menu.dataset.column), JSON.parse(menu.value)];
        matches = matches.filter((row) => words.includes(cell(source, row)));
      }
      const terms = state.query.trim() ? search.terms(state.query.trim()) : [];
      if (terms.length) matches = search.find(terms, matches);
      part("unseen").textContent = terms.length ? search.explain(terms, matches, ifAbsent) : "";
      drawRows(terms.some((term) => search.known.has(term.toLowerCase())));
    }

    function drawRows(isGeneKnown) {
      const first = state.first < matches.length ? state.first : 0;
      const last = Math.min(first + state.size, matches.length);
      const body = part("rows").tBodies[0];
      body.replaceChildren();
      for (const row of matches.slice(first, last)) {
        const line = body.insertRow();
        line.classList.toggle("hit", hits[row] === "1");
        for (const source of visible) {
          const panel = source.name === "gene" && panels[row];
          const content = document.createElement(panel ? "a" : "span");
          if (panel) content.href = `#${panel}`;
          content.textContent = shownText(source, row);
          const box = line.insertCell();
          box.className = source.words ? "name" : "number";
          box.classList.toggle("long", content.textContent.length > LONG_NAME);
          box.append(content);
        }
      }
      measure();
      const range = `${withCommas(first + 1)}–${withCommas(last)} of ${withCommas(matches.length)}`;
      const nothing = isGeneKnown ? "No row to show" : "No gene matches";
      part("count").textContent = matches.length ? range : nothing;
      part("printed").textContent = [matches.length ? `Rows ${range}` : nothing, ...choicesInWords()].join("; ") + ".";
      part("previous").disabled = first === 0;
      part("next").disabled = last === matches.length;
      part("download").disabled = !matches.length;
    }

    function measure() {
      const table = part("rows");
      table.style.cssText = "width: min-content; font-size: 100px";
      section.style.setProperty("--ems", (1.04 * table.offsetWidth) / 100); // small type is a little wider
      table.style.cssText = "";
    }

    function choicesInWords() {
      return [
        state.hitsOnly && part("hits").parentNode.textContent.trim().toLowerCase(),
        ...menus.map((menu) => menu.value && `${menu.dataset.column}: ${menu.selectedOptions[0].text}`),
        state.query.trim() && `search: ${state.query.trim()}`,
        state.sorted && `sorted by ${state.sorted}, ${state.descending ? "descending" : "ascending"}`,
      ].filter(Boolean);
    }

    part("search").addEventListener("input", () => change({ query: part("search").value }));
    part("search").addEventListener("paste", (event) => {
      // A box of one line would join the lines of a list, with spaces or with nothing.
      const [box, lines] = [event.target, event.clipboardData.getData("text").trim().split(/[\r\n]+/)];
      event.preventDefault();
      box.setRangeText(lines.join(", "), box.selectionStart, box.selectionEnd, "end");
      change({ query: box.value });
    });
    part("hits").addEventListener("change", () => change({ hitsOnly: part("hits").checked }));
    part("page-size").addEventListener("change", () => change({ size: Number(part("page-size").value) }));
    part("previous").addEventListener("click", () => change({ first: Math.max(state.first - state.size, 0) }));
    part("next").addEventListener("click", () => change({ first: state.first + state.size }));
    part("download").addEventListener("click", () => {
      const lines = matches.map((row) => columns.map((source) => savedText(source, row)));
      const content = [columns.map((source) => source.name), ...lines].map((cells) => `${cells.join("\t")}\n`);
      saveFile(`${name}.tsv`, "text/tab-separated-values", [content.join("")]);
    });
    for (const menu of menus) {
      menu.addEventListener("change", () => {
        const hitsOnly = state.hitsOnly || (menu.value !== "" && "ofHits" in menu.dataset);
        change({ chosen: { ...state.chosen, [menu.id]: menu.value }, hitsOnly });
      });
    }
    visible.forEach((source, index) => {
      headers[index].firstElementChild.addEventListener("click", () => {
        const descending = state.sorted === source.name ? !state.descending : source.kind === "real";
        change({ sorted: source.name, descending });
      });
    });
    for (const link of document.querySelectorAll(`a[data-filters][href="#${section.id}"]`)) {
      link.addEventListener("click", () => {
        const [wanted, chosen] = [JSON.parse(link.dataset.filters), {}];
        for (const menu of menus.filter((each) => each.dataset.column in wanted)) {
          const isWanted = (option) => option.value && JSON.parse(option.value)[0] === wanted[menu.dataset.column];
          chosen[menu.id] = Array.from(menu.options).find(isWanted)?.value;
        }
        change({ query: "", hitsOnly: "hitsOnly" in link.dataset, chosen });
      });
    }
    // A browser may fill in the controls by itself once the page is shown, so they are set after.
    for (const event of ["pageshow", "popstate"]) addEventListener(event, () => setTimeout(recall));
    recall();
  }

  document.querySelectorAll("figure").forEach(setUpFigure);
  document.querySelectorAll(".results").forEach(setUpTable);
})();
