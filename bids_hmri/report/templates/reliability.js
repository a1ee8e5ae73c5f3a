// A picture for each of several hundred regions would be slow to make, so the page draws the chosen one.
for (const part of document.querySelectorAll(".agreement")) {
  const svg = part.querySelector("svg");
  const rows = [...part.querySelectorAll("tbody tr")];
  const short = (number) => String(Number(number.toPrecision(3)));
  const add = (tag, attributes, text = "", parent = svg) => {
    const element = document.createElementNS(svg.namespaceURI, tag);
    Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
    element.textContent = text;
    return parent.appendChild(element);
  };
  const scale = (values, from, to) => {
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return (value) => from + (to - from) * (high > low ? (value - low) / (high - low) : 0.5);
  };
  const show = (row) => {
    const dots = JSON.parse(row.dataset.dots);
    const lines = row.dataset.lines.split(",").map(Number).filter(Number.isFinite);
    const means = dots.map((dot) => dot[0]);
    const [x, y] = [scale(means, 100, 350), scale([0, ...lines, ...dots.map((dot) => dot[1])], 195, 15)];
    rows.forEach((other) => other.classList.toggle("chosen", other === row));
    part.querySelector("figcaption").textContent = `${row.cells[1].textContent} in ${row.cells[0].textContent}`;
    svg.replaceChildren();
    add("path", { d: "M85 5V208H370", fill: "none", stroke: "black" });
    add("text", { x: 228, y: 243, "text-anchor": "middle" }, `mean (${row.dataset.units})`);
    add("text", { transform: "translate(12 105) rotate(-90)", "text-anchor": "middle" }, row.dataset.compared);
    lines.forEach((level, n) => {
      add("path", { d: `M85 ${y(level)}H370`, stroke: "#d55e00", "stroke-dasharray": n ? "5 4" : "none" });
      add("text", { x: 80, y: y(level) + 4, "text-anchor": "end" }, short(level));
    });
    for (const mean of dots.length ? [Math.min(...means), Math.max(...means)] : []) {
      add("path", { d: `M${x(mean)} 208v4`, stroke: "black" });
      add("text", { x: x(mean), y: 225, "text-anchor": "middle" }, short(mean));
    }
    for (const [mean, difference, person] of dots) {
      add("title", {}, person, add("circle", { cx: x(mean), cy: y(difference), r: 3.5, fill: "#0072b2" }));
    }
  };
  rows.forEach((row) => ["click", "focus"].forEach((event) => row.addEventListener(event, () => show(row))));
  if (rows.length) show(rows[0]);
}
