// Drawing charts and tables. A chart is drawn at its size on the screen, so that its text never shrinks.

// Lengths are in pixels, and suit the 12-pixel text that page.css gives a chart.
const MARGIN = { top: 12, right: 8, bottom: 40 };
const DIGIT_WIDTH = 7.2;
const AMOUNT_TICKS = 5; // at most: more would crowd a chart of this height

function fillTable(table, headings, rows) {
  const heading = (text, scope) => Object.assign(element("th", text), { scope });
  const row = ([first, ...rest]) => element("tr", heading(first, "row"), ...rest.map((text) => element("td", text)));
  table.replaceChildren(
    element("thead", element("tr", ...headings.map((text) => heading(text, "col")))),
    element("tbody", ...rows.map(row)),
  );
}

/** Round amounts from 0 to `highest` or a little more. */
function amountTicks(highest) {
  const rough = highest / AMOUNT_TICKS;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough);
  return Array.from({ length: Math.ceil(highest / step) + 1 }, (_, k) => k * step);
}

/** Amounts from 0 up, against x from `from` to `to`. Points are [x, amount]. */
class Chart {
  constructor(svg, from, to, highest) {
    const { width, height } = svg.getBoundingClientRect();
    this.svg = svg;
    this.ticks = amountTicks(highest);
    this.labels = this.ticks.map((tick) => significant(tick, 4));
    this.top = this.ticks.at(-1);
    this.left = 8 + DIGIT_WIDTH * Math.max(...this.labels.map((label) => label.length));
    this.right = width - MARGIN.right;
    this.bottom = height - MARGIN.bottom;
    this.x = (value) => this.left + ((value - from) / (to - from)) * (this.right - this.left);
    this.y = (amount) => this.bottom - (amount / this.top) * (this.bottom - MARGIN.top);
    svg.replaceChildren();
  }

  add(tag, attributes, text = "") {
    const shape = document.createElementNS(this.svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
    this.svg.append(shape);
    return shape;
  }

  trace(tag, points, style) {
    this.add(tag, { class: style, points: points.map(([x, amount]) => `${this.x(x)},${this.y(amount)}`).join(" ") });
  }

  line(points, style = "") {
    this.trace("polyline", points, `line ${style}`);
  }

  area(upper, lower, style) {
    this.trace("polygon", [...upper, ...[...lower].reverse()], style);
  }

  axes(marks, title) {
    this.ticks.forEach((tick, k) => {
      const y = this.y(tick);
      this.add("line", { class: "grid", x1: this.left, x2: this.right, y1: y, y2: y });
      this.add("text", { x: this.left - 7, y: y + 4, "text-anchor": "end" }, this.labels[k]);
    });
    for (const mark of marks) this.add("text", { x: this.x(mark), y: this.bottom + 17, "text-anchor": "middle" }, mark);
    this.add("text", { x: (this.left + this.right) / 2, y: this.bottom + 35, "text-anchor": "middle" }, title);
  }

  /** A dot with a label, which keeps within the chart. */
  point([x, amount], label, labelBelow) {
    const cx = this.x(x);
    const cy = this.y(amount);
    const below = cy < MARGIN.top + 24 || (labelBelow && cy < this.bottom - 24);
    this.add("circle", { class: "marker", cx, cy, r: 6 });
    const text = this.add("text", { class: "callout", "text-anchor": "middle", y: cy + (below ? 20 : -12) }, label);
    const half = text.getComputedTextLength() / 2 + 4;
    text.setAttribute("x", Math.min(Math.max(cx, this.left + half), this.right - half));
  }
}
