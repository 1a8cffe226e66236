// The live plots, and the grid of devices.

import { Chart } from "./chart.js";

const BLUE = "#1f6fb2", BAND = "#1f6fb226", GREY = "#566270", RED = "#c0392b";
const SHOWN_SECONDS = 60, MOST_PLOTS = 8;
export const COLOURS = {
  sound: "#9fcfb3", odd: "#e69f00", stuck: "#d55e00", outside: "#cc79a7",
  frozen: "#56b4e9", lost: RED, far: "#b8a200", kept: "#8c564b", released: "#7d5ba6", absent: "#566270",
};

class Plot {
  constructor(parent, title, signal, gap) {
    this.gap = gap;
    this.signal = signal;
    this.chart = new Chart(parent, title);
    this.clear();
  }

  clear() {
    this.data = [[], [], [], [], [], [], []];
  }

  add(times, found, agent) {
    const limit = bounds => times.map(() => (bounds ? bounds[bounds.length > 1 ? agent : 0] ?? null : null));
    const { min, max } = this.signal;
    const fresh = [times, found.high, found.low, found.value, found.setpoint, found.floor ?? limit(min), found.cap ?? limit(max)];
    const all = this.data;
    times.forEach((time, row) => {
      if (time > all[0].at(-1) + this.gap) all.forEach((column, at) => column.push(at ? null : time));
      all.forEach((column, at) => column.push(fresh[at]?.[row] ?? null));
    });
    const first = all[0].findIndex(time => time > all[0].at(-1) - Math.max(SHOWN_SECONDS, 20 * this.gap));
    this.data = all.map(column => column.slice(Math.max(first, 0)));
    const [time, high, low, value, setpoint, ...limits] = this.data;
    this.chart.draw(time, { low, high, colour: BAND }, [
      { values: value, colour: BLUE, width: 1.5 },
      { values: setpoint, colour: GREY, width: 1 },
      ...limits.map(values => ({ values, colour: RED, width: 1, dash: [5, 4] })),
    ]);
  }
}

export class Plots {
  constructor(parent, fleet) {
    const plot = signal => new Plot(parent, signal.name + (signal.unit ? ` (${signal.unit})` : ""), signal, fleet.gap);
    this.total = fleet.limits.includes("total") ? new Plot(parent, "the total, its limits and its room", {}, fleet.gap) : null;
    this.band = fleet.limits.includes("band") ? new Plot(parent, "devices outside their band (%)", {}, fleet.gap) : null;
    this.states = fleet.states.slice(0, MOST_PLOTS).map(plot);
    this.inputs = fleet.inputs.slice(0, MOST_PLOTS).map(plot);
    this.cost = new Plot(parent, "the fleet's cost of a tick", {}, fleet.gap);
    this.since = 0;
  }

  clear() {
    [...this.states, ...this.inputs, this.cost, this.total, this.band].forEach(plot => plot?.clear());
    this.since = 0;
  }

  add(series, agent) {
    this.since = series.time.at(-1) ?? this.since;
    this.states.forEach((plot, at) => plot.add(series.time, series.states[at], agent));
    this.inputs.forEach((plot, at) => plot.add(series.time, series.inputs[at], agent));
    this.cost.add(series.time, { value: series.cost }, agent);
    const column = figure => series.limits.map(each => (each ? figure(each) : null));
    this.band?.add(series.time, { value: column(each => 100 * each.outside) }, agent);
    this.total?.add(series.time, {
      value: column(each => each.total),
      low: column(each => each.room_down === null ? null : each.total - each.room_down),
      high: column(each => each.room_up === null ? null : each.total + each.room_up),
      floor: column(each => each.floor),
      cap: column(each => each.cap),
    }, agent);
  }
}

export class Grid {
  constructor(canvas, choose) {
    this.canvas = canvas;
    canvas.onclick = event => {
      const agent = Math.floor(event.offsetY / this.side) * this.columns + Math.floor(event.offsetX / this.side);
      if (agent < this.count) choose(agent);
    };
  }

  draw({ names, health }, chosen) {
    const width = this.canvas.clientWidth, key = `${width} ${chosen} ${health}`;
    if (key === this.drawn) return;
    this.drawn = key;
    this.count = health.length;
    const side = this.side = Math.max(3, Math.min(34, Math.floor(Math.sqrt(220 * width / this.count))));
    this.columns = Math.max(1, Math.floor(width / side));
    this.canvas.width = width * devicePixelRatio;
    this.canvas.height = Math.ceil(this.count / this.columns) * side * devicePixelRatio;
    const pen = this.canvas.getContext("2d"), size = side - (side > 12 ? 2 : 1);
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { textAlign: "center", textBaseline: "middle", font: "12px system-ui", lineWidth: 2 });
    for (let agent = 0; agent < this.count; agent++) {
      const x = (agent % this.columns) * side, y = Math.floor(agent / this.columns) * side, name = names[health[agent]];
      pen.fillStyle = COLOURS[name];
      pen.fillRect(x, y, size, size);
      pen.fillStyle = name === "sound" ? "#1c2530" : "#fff";
      if (side >= 28) pen.fillText(agent, x + size / 2, y + size / 2);
      if (agent === chosen) pen.strokeRect(x + 1, y + 1, size - 2, size - 2);
    }
  }
}
