for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const byText = new Intl.Collator(undefined, { numeric: true }).compare;
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = table.tBodies[0];
    const keyed = [...body.rows].map((row) => {
      const text = row.cells[column].textContent;
      return { row, text, number: Number(text), empty: text === "" || text === "–" };
    });
    keyed.sort((a, b) => a.empty - b.empty
      || sign * (Number.isNaN(a.number - b.number) ? byText(a.text, b.text) : a.number - b.number));
    body.replaceChildren(...keyed.map((entry) => entry.row));
  }));
}
