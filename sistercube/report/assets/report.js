"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MARGIN = { left: 76, right: 16, top: 10, bottom: 26 };
const FEWEST_STEPS = 6;
const [MISSED, FLAGGED] = [1, 2]; // The bits of a step's mark.

// Unpacking: the inverse of packing.py.

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function integerRows(bytes, length) {
  const count = bytes.length / 4;
  return Array.from({ length: count / length }, (_, row) => {
    let total = 0;
    return Int32Array.from({ length }, (_, column) => {
      let word = 0;
      for (let rank = 0; rank < 4; rank++) word |= bytes[rank * count + row * length + column] << (8 * rank);
      return (total = (total + ((word >>> 1) ^ -(word & 1))) | 0);
    });
  });
}

async function unpackTime({ data: packed, stride }) {
  const bytes = await unpack(packed);
  const [steps, day, clock] = integerRows(bytes, bytes.length / 12);
  const pad = (value, digits = 2) => String(value).padStart(digits, "0");
  const parts = (i) => [day[i] / 1e4, (day[i] / 100) % 100, day[i] % 100, clock[i] / 1e4, (clock[i] / 100) % 100].map(Math.floor);
  const subdaily = clock.some((value) => value !== clock[0]);
  const number = (i) => day[i] * 1e6 + clock[i];
  const hour = (i) => `${pad(parts(i)[3])}:${pad(parts(i)[4])}`;
  const label = (i) => {
    if (!data.dated) return String(number(i));
    const [year, month, date] = parts(i);
    return `${pad(year, 4)}-${pad(month)}-${pad(date)}${subdaily ? ` ${hour(i)}` : ""}`;
  };
  return { steps, stride, day, clock, parts, number, hour, label };
}

// Axes

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}

/** The steps to label: the first of each unit of time, for the finest unit that fits. */
function timeTicks(time, first, last, most) {
  const { day, clock, parts } = time;
  const dayText = (i) => `${parts(i)[2]} ${MONTHS[parts(i)[1] - 1]}`;
  const monthText = (i) => (parts(i)[1] === 1 ? parts(i)[0] : `${MONTHS[parts(i)[1] - 1]} ${parts(i)[0]}`);
  const month = (i) => Math.floor(day[i] / 100);
  const stride = Math.max(roundStep((time.number(last) - time.number(first) || 1) / most), 1);
  const units = !data.dated ? [[(i) => time.number(i) / stride, time.label]] : [
    ...[1, 3, 6, 12].map((n) => [(i) => day[i] * 24 + clock[i] / 1e4 / n, (i) => (day[i] !== day[i - 1] ? dayText(i) : time.hour(i))]),
    ...[1, 2, 5, 10].map((n) => [(i) => month(i) * 40 + Math.min((day[i] % 100) - 1, n > 1 ? 29 : 30) / n, dayText]),
    ...[1, 2, 3, 6].map((n) => [(i) => month(i) - (month(i) % 100) + ((month(i) % 100) - 1) / n, monthText]),
    ...[1, 2, 5, 10, 20, 50, 100, 1000].map((n) => [(i) => day[i] / 1e4 / n, (i) => parts(i)[0]]),
  ];
  for (const [unit, text] of units) {
    const ticks = [];
    for (let i = Math.max(first, 1); i <= last && ticks.length <= most; i++) {
      if (Math.floor(unit(i)) !== Math.floor(unit(i - 1))) ticks.push([i, text(i)]);
    }
    if (ticks.length <= most) return ticks.length ? ticks : [[first, time.label(first)]];
  }
  return [];
}

/** The vertical scale for the values in view. The logarithmic one turns linear below the floor. */
function valueScale(rows, first, last, log, { maximum, floor }) {
  let [low, high] = [Infinity, -Infinity];
  for (const row of rows) {
    for (const value of row.subarray(first, last + 1)) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  if (!(low <= high)) [low, high] = [0, 1];
  if (maximum !== null && maximum < high + 0.25 * (high - low)) high = Math.max(high, maximum);
  if (low === high) high = low + (Math.abs(low) || 1);
  const ticks = [];
  if (log && high > floor) {
    const small = Math.max(low, floor);
    if (low > 0 && low < floor) low = 0;
    const factors = high / small > 300 ? [1] : high / small > 4 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8];
    for (let power = floor; power <= high; power *= 10) ticks.push(...factors.map((factor) => factor * power));
    return { low, high, ticks: [0, ...ticks], warp: (value) => Math.asinh((2 * value) / floor) };
  }
  if (low > 0 && low < 0.3 * high) low = 0;
  const step = roundStep((high - low) / 7);
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(n * step);
  return { low, high, ticks, warp: (value) => value };
}

// The hydrograph

class Hydrograph {
  constructor(figure, time, series, rows, marks) {
    Object.assign(this, { figure, time, series, rows, marks });
    this.canvas = figure.querySelector("canvas");
    this.log = figure.querySelector("#log");
    this.log.checked = series.log;
    const swatches = [...figure.querySelectorAll("i.band")];
    this.shades = swatches.map((swatch, at) => {
      const lightness = swatches.length > 1 ? 64 + (25 * at) / (swatches.length - 1) : 74;
      return (swatch.style.background = `hsl(205 62% ${lightness}%)`);
    });
    // Among many stations, this one's bands may fill only a part of the time axis.
    const banded = (value) => !Number.isNaN(value);
    this.whole = [rows[1].findIndex(banded), rows[1].findLastIndex(banded)].map((i) => time.steps[Math.max(i, 0)]);
    this.listen();
    this.show(...this.whole);
  }

  listen() {
    const { canvas, figure } = this;
    const moves = { in: [0.25, -0.25], out: [-0.5, 0.5], earlier: [-0.75, -0.75], later: [0.75, 0.75] };
    for (const button of figure.querySelectorAll("[data-move]")) {
      button.onclick = () => {
        const move = moves[button.dataset.move];
        this.show(...(move ? this.view.map((end, at) => end + move[at] * (this.view[1] - this.view[0])) : this.whole));
      };
    }
    this.log.onchange = () => this.draw();
    canvas.ondblclick = () => this.show(...this.whole);
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.dragged = event.offsetX;
    };
    canvas.onpointermove = (event) => this.point(event.offsetX);
    canvas.onpointerup = ({ offsetX }) => {
      const ends = [this.dragged ?? offsetX, offsetX].sort((a, b) => a - b);
      this.dragged = undefined;
      if (ends[1] - ends[0] > 4) this.show(...ends.map((x) => this.stepAt(x)));
    };
    canvas.onpointerleave = canvas.onpointercancel = () => {
      this.dragged = undefined;
      this.draw();
    };
    Hydrograph.observer?.disconnect();
    (Hydrograph.observer = new ResizeObserver(() => canvas.isConnected && this.draw())).observe(canvas);
  }

  show(from, to) {
    const [start, end] = this.whole;
    const length = Math.min(Math.max(Math.round(to - from), FEWEST_STEPS), end - start);
    from = Math.min(Math.max(Math.round((from + to - length) / 2), start), end - length);
    this.view = [from, from + length];
    this.draw();
  }

  /** The position of the first row at or after a step. */
  rowAt(step) {
    let [low, high] = [0, this.time.steps.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.time.steps[middle] < step) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  stepAt(x) {
    return this.view[0] - 0.5 + (x - MARGIN.left) / this.pitch;
  }

  x(row) {
    return MARGIN.left + (this.time.steps[row] - this.view[0] + 0.5) * this.pitch;
  }

  draw() {
    const { canvas, time } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    if (!width) return;
    const ratio = Math.max(devicePixelRatio, 2); // Sharp in print, too.
    [canvas.width, canvas.height] = [width * ratio, height * ratio];
    const pen = (this.pen = canvas.getContext("2d"));
    pen.scale(ratio, ratio);
    this.box = [MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
    this.pitch = this.box[2] / (this.view[1] - this.view[0] + 1);
    [this.first, this.last] = this.view.map((step) => this.rowAt(step));
    const scale = valueScale(this.rows, this.first, this.last, this.log.checked, this.series);
    const [bottom, top] = [scale.low, scale.high].map(scale.warp);
    this.y = (value) => MARGIN.top + this.box[3] * (0.98 - (0.96 * (scale.warp(value) - bottom)) / (top - bottom));
    this.drawAxes(scale);
    pen.save();
    pen.beginPath();
    pen.rect(...this.box);
    pen.clip();
    this.drawFlags();
    for (let at = this.shades.length - 1; at >= 0; at--) this.drawBand(at);
    this.drawLines();
    this.drawObservations();
    pen.restore();
    this.picture = undefined;
    this.figure.querySelector("#range").textContent = `${time.label(this.first)} to ${time.label(this.last)}`;
  }

  drawAxes(scale) {
    const { pen } = this;
    const [left, top, width, height] = this.box;
    const write = (text, x, y, align) => {
      Object.assign(pen, { fillStyle: "#444", textAlign: align, textBaseline: "middle", font: "12px system-ui, sans-serif" });
      pen.fillText(text, x, y);
      pen.fillStyle = "#e6e9ed";
    };
    for (const tick of scale.ticks.filter((value) => value >= scale.low && value <= scale.high)) {
      write(String(+tick.toPrecision(8)), left - 5, this.y(tick), "right");
      pen.fillRect(left, this.y(tick) - 0.5, width, 1);
    }
    let free = 0; // Where time has gaps, ticks crowd together.
    for (const [row, text] of timeTicks(this.time, this.first, this.last, width / 75)) {
      const half = pen.measureText(text).width / 2;
      const x = Math.min(this.x(row), left + width + MARGIN.right - half);
      if (x - half < free) continue;
      free = x + half + 8;
      write(text, x, top + height + 14, "center");
      pen.fillRect(this.x(row) - 0.5, top, 1, height + 4);
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    write(data.axis, -top - height / 2, 8, "center");
    pen.restore();
  }

  /** The unbroken stretches in view, as first and last rows, so that gaps stay open. */
  stretches(row) {
    const found = [];
    for (let i = this.first; i <= this.last; i++) {
      if (Number.isNaN(row[i])) continue;
      const open = found.at(-1);
      if (open?.[1] === i - 1 && this.time.steps[i] - this.time.steps[i - 1] <= this.time.stride) open[1] = i;
      else found.push([i, i]);
    }
    return found;
  }

  drawFlags() {
    const wide = Math.max(this.pitch + 0.5, 7);
    this.pen.fillStyle = "#fbdf9d";
    for (let i = this.first; i <= this.last; i++) {
      if (this.marks[i] & FLAGGED) this.pen.fillRect(this.x(i) - wide / 2, this.box[1], wide, this.box[3]);
    }
  }

  drawBand(at) {
    const { pen } = this;
    const [low, high] = this.rows.slice(2 + 2 * at);
    pen.fillStyle = this.shades[at];
    for (const [from, to] of this.stretches(low)) {
      if (this.pitch < 1 || from === to) {
        // A bar for each step keeps a one-day flood visible where a polygon would lose it.
        const wide = Math.min(Math.max(this.pitch, 1), 24);
        for (let i = from; i <= to; i++) pen.fillRect(this.x(i) - wide / 2, this.y(high[i]), wide, this.y(low[i]) - this.y(high[i]));
        continue;
      }
      pen.beginPath();
      for (let i = from; i <= to; i++) pen.lineTo(this.x(i), this.y(high[i]));
      for (let i = to; i >= from; i--) pen.lineTo(this.x(i), this.y(low[i]));
      pen.fill();
    }
  }

  drawLines() {
    const { pen, series } = this;
    const median = this.rows[1];
    Object.assign(pen, { strokeStyle: "#08306b", lineWidth: this.pitch < 1 ? 0.6 : 1.1, lineJoin: "round" });
    pen.beginPath();
    for (const [from, to] of this.stretches(median)) {
      const reach = from === to ? Math.min(this.pitch, 24) / 2 : 0;
      pen.moveTo(this.x(from) - reach, this.y(median[from]));
      for (let i = from; i <= to; i++) pen.lineTo(this.x(i) + reach, this.y(median[i]));
    }
    pen.stroke();
    if (series.maximum === null) return;
    pen.fillStyle = "#5f6670";
    for (let x = 0; x < this.box[2]; x += 10) pen.fillRect(this.box[0] + x, this.y(series.maximum) - 0.5, 6, 1);
  }

  drawObservations() {
    const { pen } = this;
    const size = Math.min(Math.max(0.9 * Math.sqrt(this.pitch), 0.85), 2.6);
    const [arm, crosses] = [1.3 * size + 0.7, new Path2D()];
    pen.fillStyle = "#1a1a1a";
    for (let i = this.first; i <= this.last; i++) {
      const [x, y] = [this.x(i), this.y(this.rows[0][i])];
      if (this.marks[i] & MISSED) {
        for (const side of [-arm, arm]) {
          crosses.moveTo(x - arm, y - side);
          crosses.lineTo(x + arm, y + side);
        }
      } else {
        pen.beginPath();
        pen.arc(x, y, size, 0, 2 * Math.PI);
        pen.fill();
      }
    }
    Object.assign(pen, { strokeStyle: "#d55e00", lineWidth: 0.6 * size + 0.3 });
    pen.stroke(crosses);
  }

  /** Mark the step under the pointer, or the stretch being dragged over, and tell its values. */
  point(x) {
    const { pen, canvas, series } = this;
    this.picture ??= pen.getImageData(0, 0, canvas.width, canvas.height);
    pen.putImageData(this.picture, 0, 0);
    const row = Math.min(Math.max(this.rowAt(Math.round(this.stepAt(x))), this.first), this.last);
    const [from, wide] = this.dragged === undefined ? [this.x(row) - 0.5, 1] : [this.dragged, x - this.dragged];
    pen.fillStyle = this.dragged === undefined ? "#0007" : "#0002";
    pen.fillRect(from, this.box[1], wide, this.box[3]);
    const digits = Math.floor((23 - series.shift) * Math.log10(2));
    const [observed, median, ...ends] = this.rows.map((values) => (Number.isNaN(values[row]) ? "–" : +values[row].toPrecision(digits)));
    const band = series.main === null ? "" : `, ${series.level} band ${ends[2 * series.main]} to ${ends[2 * series.main + 1]}`;
    this.figure.querySelector("#readout").textContent = `${this.time.label(row)}: observed ${observed}, median ${median}${band}${this.marks[row] & FLAGGED ? " (flagged)" : ""}`;
  }
}

// The page

const timeAxes = data.times.map(unpackTime);
let latest;

async function showPage(number, isShown) {
  const markup = await unpack(data.pages[(latest = number)].html);
  if (latest !== number) return;
  // The markup was escaped when the report was written, like the rest of the page.
  if (!isShown) document.getElementById("problem").innerHTML = new TextDecoder().decode(markup);
  document.querySelector("[aria-current]")?.removeAttribute("aria-current");
  document.querySelector(`tr[data-page="${number}"]`)?.setAttribute("aria-current", "true");
  const lead = document.getElementById("lead");
  if (lead) lead.onchange = () => showHydrograph(number, lead.selectedIndex);
  await showHydrograph(number, 0);
}

/** Forecasts have a hydrograph for each of a few lead times. */
async function showHydrograph(number, which) {
  const series = data.pages[number].series[which];
  if (!series) return;
  const [time, values, marks] = await Promise.all([timeAxes[which], unpack(series.data), unpack(series.marks)]);
  if (latest !== number) return;
  const rows = integerRows(values, time.steps.length).map((row) => new Float32Array(row.map((word) => word << series.shift).buffer));
  new Hydrograph(document.getElementById("hydrograph"), time, series, rows, marks);
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const words = new Intl.Collator(undefined, { numeric: true });
  const compare = (...rows) => {
    const [a, b] = rows.map((row) => row.cells[heading.cellIndex]);
    if (!("value" in a.dataset)) return sign * words.compare(a.textContent, b.textContent);
    const [first, second] = [a, b].map((cell) => Number(cell.dataset.value));
    return Number.isNaN(first) - Number.isNaN(second) || sign * (first - second) || 0;
  };
  body.append(...[...body.rows].sort(compare));
}

document.addEventListener("click", async ({ target }) => {
  const [heading, row] = [target.closest("#overview thead th"), target.closest("[data-page]")];
  if (heading) sortBy(heading);
  if (!row) return;
  await showPage(Number(row.dataset.page), false);
  document.getElementById("problem").scrollIntoView();
});

if (data.pages.length) showPage(0, true);
