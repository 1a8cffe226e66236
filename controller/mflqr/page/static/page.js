// Polls the run and shows it. All that comes from the run is set as text, and never as markup.

import { COLOURS, Grid, Plots } from "./plots.js";

const POLL = 500, STALE = 3; // milliseconds; seconds without news from the controller
const MEANINGS = {
  sound: "sound", odd: "unlike the rest", stuck: "actuator stuck", outside: "outside its limits",
  frozen: "reading frozen", lost: "lost beyond its limits", released: "let go by order",
  runaway: "running away", absent: "not heard",
};
const the = id => document.getElementById(id);
const say = (id, text) => { if (the(id).textContent !== text) the(id).textContent = text; };
const count = number => number.toLocaleString("en");
const chosenAgent = () => (the("agent").value === "" || !the("agent").validity.valid ? null : Number(the("agent").value));
let status, plots, fleet;

// The token comes in the address's fragment, which is never sent, and is taken out of the address at once.
const offered = new URLSearchParams(location.hash.slice(1)).get("token");
if (offered) sessionStorage.token = offered;
history.replaceState(null, "", location.pathname);

async function api(path, words) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const how = words ? { method: "POST", body: JSON.stringify(words) } : { signal: AbortSignal.timeout(5000) };
  const response = await fetch(`api/${path}`, { headers, ...how });
  if (response.status === 401) delete sessionStorage.token;
  if (!words && !response.ok) throw new Error(response.status === 401 ? "This page needs the token" : "The run refuses this page");
  return response.json();
}

async function order(action, ...words) {
  const answer = await api(action, words).catch(() => ({ ok: false, text: "the run does not answer" }));
  say("answer", answer.text[0].toUpperCase() + answer.text.slice(1) + ".");
  Object.assign(the("answer"), { hidden: false, className: answer.ok ? "" : "bad" });
  clearTimeout(order.timer);
  order.timer = setTimeout(() => { the("answer").hidden = true; }, 8000);
}

// Replaces an element's children only if they have changed, so that a choice or a scroll is not lost.
function fill(id, items, make) {
  const key = JSON.stringify(items), element = the(id), value = element.value;
  if (element.shown === key) return;
  element.shown = key;
  element.replaceChildren(...items.map(make));
  if (value && [...element.children].some(child => child.value === value)) element.value = value;
}

function eventItem(event) {
  const item = document.createElement("li");
  item.textContent = `${new Date(1000 * event.time).toTimeString().slice(0, 8)} · tick ${event.tick} · ${event.text}`;
  if (event.remedy) item.appendChild(document.createElement("small")).textContent = event.remedy;
  return item;
}

function showMode() {
  const isStopped = status.mode === "stopped", isAlarmed = isStopped || ["fallback", "relearning"].includes(status.mode);
  document.title = `${status.run}: ${status.words}`;
  the("banner").className = isAlarmed ? "bad" : status.next ? "attention" : "good";
  say("run", `${status.run} · tick ${count(status.tick ?? 0)} · ${count(status.present)} of ${count(status.agents)} agents`);
  say("words", status.words);
  say("next", (isAlarmed || status.mode === "waiting" ? `Cause: ${status.reason}. ` : "") + status.next);
  the("pause").hidden = status.paused;
  the("resume").hidden = !(status.paused || status.held);
  the("stop").hidden = isStopped;
  the("clear").hidden = !isStopped;
}

function showGains() {
  const { gain, candidate } = status, saving = gain.measured_saving, isStart = gain.radius === null && gain.state === "start";
  say("share", isStart ? "The start is in use" : saving === null ? "Not measured yet" : `${Math.round(100 * (1 - saving))}% of the start's`);
  const learning = status.learning_cost === null ? "" : `The whole run has cost ${status.learning_cost.toPrecision(2)} times what the start would have.`;
  say("costs", (saving === null ? "" : `A saving of ${gain.measured}.\n`) + learning);
  say("gain", isStart ? "The start" : `Gain ${gain.number}, ${gain.state}`);
  say("stability", gain.radius === null ? "It has no certificate." : `Mean-square radius ${gain.stability}.`);
  const earlier = status.gains.filter(each => each.number !== gain.number && ["proven", "on trial"].includes(each.state));
  const choices = [...earlier.reverse().map(each => [`gain ${each.number}`, each.number]), ["the start", "start"]];
  fill("gains", choices, ([text, value]) => new Option(text, value));

  the("offer").className = candidate ? "attention" : "";
  the("decide").hidden = !candidate;
  say("candidate", candidate ? `Candidate ${candidate.number} saves ${candidate.predicted}` : "None is waiting");
  const matrix = rows => rows.map(row => row.map(entry => +entry.toPrecision(3)).join(" ")).join("; ");
  const evidence = candidate && [
    `Predicted from ${count(candidate.ticks)} ticks. Mean-square radius ${candidate.stability}.`,
    candidate.F.flat().length <= 12 && `F = [${matrix(candidate.F)}], F̄ = [${matrix(candidate.F_bar)}]${candidate.parts.length ? ", and more" : ""}`,
    candidate.misfit && `The model allows for this: ${candidate.misfit}.`,
  ];
  const without = status.approve || status.held ? "A certified gain will wait here for you." : "Certified gains go on trial by themselves.";
  say("evidence", evidence ? evidence.filter(Boolean).join("\n") : status.shadow ? "In shadow mode no gain is applied." : without);
  showMargins([[`Gain ${gain.number}`, gain], [`Candidate ${candidate?.number}`, candidate]].filter(([, each]) => each?.margin_table.length));
}

// A column for each of these gains, and one for the start as the newest model has it.
function showMargins(gains) {
  the("robustness").hidden = !gains.length;
  const newest = gains.at(-1)?.[1].margin_table ?? [];
  const rows = newest.map(([name, , start], row) =>
    row ? [name, ...gains.map(([, each]) => each.margin_table[row]?.[1] ?? ""), start] : ["", ...gains.map(([title]) => title), "The start"]);
  fill("margins", rows, cells => {
    const line = document.createElement("tr");
    line.append(...cells.map(text => Object.assign(document.createElement(cells[0] ? "td" : "th"), { textContent: text })));
    return line;
  });
}

function showHistory() {
  const { counts } = status;
  the("trouble").hidden = !status.alarms.length;
  fill("alarms", status.alarms.toReversed(), eventItem);
  fill("events", status.events.toReversed(), eventItem);
  say("link", `${count(counts.frames)} frames: ${count(counts.late)} late, and ${count(counts.malformed)} refused. ` +
    `${count(counts.ticks)} ticks: ${count(counts.incomplete)} with a frame lost. ` +
    `Devices applied an old input ${count(counts.stale)} times, and took their own fallback ${count(counts.fallbacks)} times.`);
}

function showDevices(devices) {
  const agent = chosenAgent(), tallies = devices.names.map(() => 0);
  for (const digit of devices.health) tallies[digit]++;
  grid.draw(devices, agent);
  fill("legend", tallies.map((tally, at) => [at, tally]).filter(([, tally]) => tally), ([at, tally]) => {
    const button = document.createElement("button");
    button.textContent = `${count(tally)} ${MEANINGS[devices.names[at]]}`;
    button.title = "Show the next of these";
    button.dataset.health = devices.names[at];
    button.style.borderColor = COLOURS[devices.names[at]];
    button.onclick = () => {
      const next = showDevices.health.indexOf(at, (chosenAgent() ?? -1) + 1);
      choose(next < 0 ? showDevices.health.indexOf(at) : next);
    };
    return button;
  });
  showDevices.health = devices.health;
  say("device", agent === null ? "" : `agent ${agent}: ${MEANINGS[devices.names[devices.health[agent]]]}`);
  the("let-go").hidden = the("take-back").hidden = agent === null;
  say("set", agent === null ? "Set for all" : `Set for agent ${agent}`);
  say("plotted", `${agent === null ? "The fleet's mean" : `Agent ${agent}`} within the fleet's range; setpoints in grey, limits in red`);
}

function choose(agent) {
  the("agent").value = agent === chosenAgent() ? "" : agent;
  plots?.clear();
}

async function refresh() {
  if (!fleet) {
    fleet = await api("fleet");
    plots = new Plots(the("plots"), fleet);
    the("agent").max = fleet.agents - 1;
    fill("state", fleet.states, state => new Option(state.name, state.name));
  }
  const agent = chosenAgent(), since = plots.since;
  const series = `series?since=${since}` + (agent === null ? "" : `&agent=${agent}`);
  const [news, devices, samples] = await Promise.all([api("status"), api("devices"), api(series)]);
  if (!news.running || news.age > STALE) throw new Error("The controller does not answer");
  status = news;
  showMode();
  showGains();
  showHistory();
  showDevices(devices);
  if (agent === chosenAgent() && since === plots.since) plots.add(samples, agent);
}

async function keepRefreshing() {
  let isLive = true;
  try {
    await refresh();
  } catch (error) {
    isLive = false;
    the("banner").className = "bad";
    say("words", error.name === "Error" ? error.message : "The run has ended, or cannot be reached");
    say("next", "What this page shows is no longer live.");
  }
  the("login").hidden = Boolean(sessionStorage.token);
  const mayOrder = isLive && sessionStorage.token && !status.shadow;
  for (const button of document.querySelectorAll("header button, main button:not([data-health])")) button.disabled = !mayOrder;
  setTimeout(keepRefreshing, POLL);
}

const grid = new Grid(the("grid"), choose);
for (const button of document.querySelectorAll("[data-order]")) button.onclick = () => order(button.dataset.order);
for (const action of ["approve", "reject"]) the(action).onclick = () => order(action, status.candidate.number);
for (const action of ["let-go", "take-back"]) the(action).onclick = () => order(action, chosenAgent());
the("rollback").onclick = () => order("rollback", the("gains").value);
the("agent").oninput = () => plots?.clear();
the("setpoint").onsubmit = event => {
  event.preventDefault();
  order("setpoint", the("state").value, the("value").value, ...(chosenAgent() === null ? [] : [chosenAgent()]));
};
the("login").onsubmit = event => {
  event.preventDefault();
  sessionStorage.token = the("token").value.trim();
  the("token").value = "";
};
keepRefreshing();
