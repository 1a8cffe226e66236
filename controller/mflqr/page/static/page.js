// Polls the run and shows it. All that comes from the run is set as text, and never as markup.

import { COLOURS, Grid, Plots } from "./plots.js";

const POLL = 500, STALE = 3; // milliseconds; seconds without news from the controller
const MEANINGS = {
  sound: "sound", odd: "unlike the rest", stuck: "actuator stuck", outside: "outside its envelope",
  frozen: "reading frozen", lost: "let go beyond its envelope", released: "let go by order",
  far: "far from the rest", absent: "not heard", kept: "on the start, since its sender cannot let it go",
};
const the = id => document.getElementById(id);
const say = (id, text) => { if (the(id).textContent !== text) the(id).textContent = text; };
const count = number => number.toLocaleString("en");
const capital = text => text[0].toUpperCase() + text.slice(1);
const brief = number => String(+number.toPrecision(4));
const chosenAgent = () => (/^\d+$/.test(the("agent").value) && the("agent").value < fleet?.agents ? Number(the("agent").value) : null);
let status, plots, fleet;

// The token comes in the address's fragment, which is never sent, and is taken out of the address at once.
function takeTheToken() {
  const offered = new URLSearchParams(location.hash.slice(1)).get("token");
  if (offered) sessionStorage.token = offered;
  history.replaceState(null, "", location.pathname);
}

async function api(path, words) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const how = words ? { method: "POST", body: JSON.stringify(words) } : { signal: AbortSignal.timeout(5000) };
  const response = await fetch(`api/${path}`, { headers, ...how });
  if (!words && !response.ok) throw new Error(response.status === 401 ? "This page needs the token" : "The run refuses this page");
  return response.json();
}

async function order(action, ...words) {
  const answer = await api(action, words).catch(() => ({ ok: false, text: "the run does not answer" }));
  say("answer", capital(answer.text) + ".");
  Object.assign(the("answer"), { hidden: false, className: answer.ok && answer.kept !== false ? "" : "bad" });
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
  if (event.remedy) item.appendChild(document.createElement("small")).textContent = event.over ? "That is over." : event.remedy;
  item.className = event.over ? "over" : "";
  return item;
}

function showMode() {
  const isStopped = status.mode === "stopped";
  document.title = `${status.run}: ${status.words}`;
  the("banner").className = status.tone;
  say("run", `${status.run} · tick ${count(status.tick ?? 0)} · ${count(status.present)} of ${count(status.agents)} agents heard`);
  say("words", status.words);
  say("next", status.next);
  fill("also", status.also, text => Object.assign(document.createElement("li"), { textContent: text }));
  the("pause").hidden = status.paused;
  the("resume").hidden = !(status.paused || status.held);
  say("stop", isStopped ? "Stopped" : "Stop");
  the("undo").hidden = !isStopped;
  if (!isStopped) the("sure").checked = false;
}

function showGains() {
  const { gain, accepted, candidate, trial } = status, saving = accepted.measured_saving, isStart = accepted.name === "the start";
  say("share", isStart ? "No saving is proven yet" : saving === null ? "Not measured" : `${Math.round(100 * (1 - saving))}% of the start's`);
  const learning = status.learning_cost === null ? "" : `The whole run has cost ${status.learning_cost.toPrecision(2)} times what the start would have.`;
  say("costs", (saving === null ? "" : `${capital(accepted.name)} saves ${accepted.measured} on the start.\n`) + learning);
  say("gain", capital(gain.name) + (gain.name === "the start" ? "" : `, ${gain.state}`));
  say("stability", gain.radius === null ? "It has no certificate." : `Mean-square radius ${gain.stability}.`);
  const earlier = status.gains.filter(each => each.number !== gain.number && each.state === "proven");
  const choices = [...earlier.reverse().map(each => [each.name, each.number]), ["the start", "start"]];
  fill("gains", choices, ([text, value]) => new Option(text, value));

  the("offer").className = candidate ? "attention" : "";
  the("decide").hidden = !candidate;
  say("coming", trial ? "Trial" : "Next gain");
  const offer = candidate && `${capital(candidate.name)} would save ${candidate.predicted} on ${accepted.name}`;
  say("candidate", trial ? `Gain ${trial.gain} against ${trial.against}` : offer || "None is waiting");
  const matrix = rows => rows.map(row => row.map(entry => +entry.toPrecision(3)).join(" ")).join("; ");
  const evidence = trial ? [
    `${count(trial.ticks)} ticks so far: ${trial.stage}. Now ${trial.driving} drives.`,
    `Its saving on ${trial.against}: predicted ${gain.predicted}, and measured so far ${trial.saving}.`,
  ] : candidate && [
    `Predicted from ${count(candidate.ticks)} ticks. Mean-square radius ${candidate.stability}.`,
    candidate.F.flat().length <= 12 && `F = [${matrix(candidate.F)}], F̄ = [${matrix(candidate.F_bar)}]${candidate.parts.length ? ", and more" : ""}`,
    candidate.misfit && `The model allows for this: ${candidate.misfit}.`,
  ];
  const without = status.approve || status.held ? "A certified gain will wait here for you." : "Certified gains go on trial by themselves.";
  say("evidence", evidence ? evidence.filter(Boolean).join("\n") : status.shadow ? "In shadow mode no gain is applied." : without);
  showMargins([gain, candidate].filter(each => each?.margin_table.length).map(each => [capital(each.name), each]));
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
  the("trouble").className = status.alarms.some(alarm => !alarm.over) ? "bad" : "";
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
  const unknown = the("agent").value === "" ? "" : `Agents run from 0 to ${fleet.agents - 1}`;
  say("device", agent === null ? unknown : `agent ${agent}: ${MEANINGS[devices.names[devices.health[agent]]]}`);
  say("plotted", `${agent === null ? "The fleet's mean" : `Agent ${agent}`} within the fleet's range; setpoints in grey, limits in red`);
}

function showSetpoint() {
  const { unit, now: [least, most] } = status.setpoints[the("state").selectedIndex];
  say("unit", unit);
  say("present", `It is now ${brief(least)}${least === most ? "" : ` to ${brief(most)}`} ${unit}`);
}

// Orders go to the agent that is shown, as it was typed. The run refuses what is no agent.
function follow() {
  the("agents").value = the("agent").value.trim() || "all";
  plots?.clear();
}

function choose(agent) {
  the("agent").value = agent === chosenAgent() ? "" : agent;
  follow();
}

function sendSetpoint() {
  const { name, unit, seen, near } = status.setpoints[the("state").selectedIndex], text = the("value").value.trim();
  const isFar = text !== "" && (Number(text) < near[0] || Number(text) > near[1]);
  const question = `${text} ${unit} is far outside what ${name} has been, which is ${seen.map(brief).join(" to ")} ${unit}. Send it?`;
  if (!isFar || confirm(question)) order("setpoint", name, text, the("agents").value);
}

async function refresh() {
  if (!fleet) {
    fleet = await api("fleet");
    the("plots").replaceChildren();
    plots = new Plots(the("plots"), fleet);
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
  showSetpoint();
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
    say("next", "What this page shows is no longer live, and Stop does not work from here. Devices take their own fallback if inputs have stopped.");
    fill("also", [], null);
    document.title = the("words").textContent;
    if (error.name !== "Error") fleet = null; // a new start may have other agents
    if (error.message.includes("token")) status = { may_order: false };
  }
  document.body.className = isLive ? "" : "stale";
  const mayOrder = isLive && status.may_order && !status.shadow;
  the("login").hidden = status?.may_order !== false;
  const why = sessionStorage.token ? "The run has a new token, as after a restart." : "";
  say("locked", `Stop and the other orders do not work from this page. ${why} Enter the token that the run printed:`);
  for (const button of document.querySelectorAll("main button:not([data-health])")) button.disabled = !mayOrder;
  the("stop").setAttribute("aria-disabled", !mayOrder || status.mode === "stopped"); // it keeps its place and the focus
  setTimeout(keepRefreshing, POLL);
}

const grid = new Grid(the("grid"), choose);
for (const button of document.querySelectorAll("[data-order]")) button.onclick = () => order(button.dataset.order);
for (const action of ["approve", "reject"]) the(action).onclick = () => order(action, status.candidate.number);
for (const action of ["let-go", "take-back"]) {
  the(action).onclick = () => {
    const isAll = action === "let-go" && the("agents").value.trim().toLowerCase() === "all";
    if (!isAll || confirm("Let go of every device?")) order(action, the("agents").value);
  };
}
the("stop").onclick = () => order("stop"); // it is always tried, whatever the page believes
the("rollback").onclick = () => order("rollback", the("gains").value);
the("agent").oninput = follow;
the("undo").onsubmit = event => {
  event.preventDefault();
  order("clear");
};
the("setpoint").onsubmit = event => {
  event.preventDefault();
  sendSetpoint();
};
the("login").onsubmit = event => {
  event.preventDefault();
  sessionStorage.token = the("token").value.trim();
  the("token").value = "";
};
onhashchange = takeTheToken;
takeTheToken();
keepRefreshing();
