// One chart over time, on a canvas. A null ends a line, so missing data is a gap.

const HEIGHT = 150, LEFT = 58, BOTTOM = 20, TOP = 6, RIGHT = 8; // pixels
const INK = "#566270", RULE = "#e1e6eb";

// Round numbers from low to high, about so many.
function roundNumbers(low, high, count, steps = null) {
  const rough = (high - low) / count, decade = 10 ** Math.floor(Math.log10(rough));
  const step = (steps ?? [1, 2, 5, 10].map(factor => factor * decade)).find(each => each >= rough) ?? rough;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(Math.floor(high / step) - first + 1, 0) }, (_, at) => (first + at) * step);
}

// The stretches of indices in which all of these columns have a number.
function stretches(...columns) {
  const found = [[]];
  columns[0].forEach((_, at) => (columns.every(column => Number.isFinite(column[at])) ? found.at(-1).push(at) : found.push([])));
  return found.filter(stretch => stretch.length);
}

export class Chart {
  constructor(parent, title) {
    const figure = parent.appendChild(document.createElement("figure"));
    figure.appendChild(document.createElement("figcaption")).textContent = title;
    this.canvas = figure.appendChild(document.createElement("canvas"));
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", title);
  }

  // `band` has low, high and colour. Each of `lines` has values, colour, width and dash.
  draw(times, band, lines) {
    const width = this.canvas.clientWidth;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: HEIGHT * devicePixelRatio });
    const numbers = [band.low, band.high, ...lines.map(line => line.values)].flat().filter(Number.isFinite);
    this.canvas.dataset.stretches = stretches(lines[0].values).length;
    if (!numbers.length) return;
    const least = numbers.reduce((a, b) => Math.min(a, b)), most = numbers.reduce((a, b) => Math.max(a, b));
    const room = 0.05 * (most - least) || 0.05 * Math.abs(most) || 1, low = least - room, high = most + room;
    const last = times.at(-1), first = Math.min(times[0], last - 1);
    const x = time => LEFT + (width - LEFT - RIGHT) * (time - first) / (last - first);
    const y = value => TOP + (HEIGHT - TOP - BOTTOM) * (high - value) / (high - low);
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);

    Object.assign(pen, { font: "12px system-ui", textBaseline: "middle", textAlign: "right" });
    for (const value of roundNumbers(low, high, 4)) {
      pen.fillStyle = RULE;
      pen.fillRect(LEFT, y(value), width - LEFT - RIGHT, 1);
      pen.fillStyle = INK;
      pen.fillText(+value.toPrecision(6), LEFT - 6, y(value));
    }
    pen.textAlign = "center";
    for (const time of roundNumbers(first, last, (width - LEFT) / 80, [1, 2, 5, 10, 15, 30, 60, 300, 900, 3600, 21600])) {
      if (x(time) < width - 28) pen.fillText(new Date(1000 * time).toTimeString().slice(0, 8), x(time), HEIGHT - BOTTOM / 2);
    }

    pen.fillStyle = band.colour;
    for (const stretch of stretches(band.low, band.high)) {
      pen.beginPath();
      stretch.forEach(at => pen.lineTo(x(times[at]), y(band.high[at])));
      stretch.toReversed().forEach(at => pen.lineTo(x(times[at]), y(band.low[at])));
      pen.fill();
    }
    for (const { values, colour, width: lineWidth, dash } of lines) {
      Object.assign(pen, { strokeStyle: colour, lineWidth, lineCap: "round" });
      pen.setLineDash(dash ?? []);
      pen.beginPath();
      for (const stretch of stretches(values)) {
        pen.moveTo(x(times[stretch[0]]), y(values[stretch[0]]));
        stretch.forEach(at => pen.lineTo(x(times[at]), y(values[at])));
      }
      pen.stroke();
    }
  }
}
