"""One loop under a cautious PID: process loops with rare steps, rigs with steady noise, and long dead times."""

import numpy as np
from numpy.polynomial import polynomial
from scipy.signal import lfilter

import mflqr
from benchmarks.score.figures import PROBES, Family, count, dearest_stretch, over, quantiles
from kit import observed, plants, process, single

TICKS, TICKS_WITH_DEAD_TIME = 1600, 3200
DEAD_TIMES = (5, 10, 20, 35, 50)
END = 800  # ticks
GRID = 0.98  # the share of a margin that counts as all of it, since the judge finds it on a grid


def probe_costs(rig, controller):
    """What the probes cost on each tick, by their own response under the law that drove."""
    lines, probes = controller.ticks.lines, controller.ticks.probes(1, 1).ravel()
    numerator, denominator = rig.polynomials
    numerator = np.concatenate([np.zeros(rig.delay), numerator])
    effects = np.zeros((2, len(probes)))
    for number in np.unique(lines[probes != 0]):
        line = controller.journal[number]
        on_reading, on_input = single.law_of(line, rig.start)
        closed = polynomial.polysub(np.convolve(denominator, on_input), np.convolve(numerator, on_reading))
        sent = lfilter(_without_the_past_inputs(on_input, line, rig.start), closed, probes * (lines == number))
        effects += np.array([lfilter(part, [1.0], sent) for part in (numerator, denominator)]) * (lines == number)
    return np.nan_to_num([1, rig.R] @ effects**2, nan=np.inf)


def _without_the_past_inputs(on_input, line, start):
    """A law's history holds the input with its probe, so the probe passes through only the filters' denominators."""
    if "H" not in line:
        return on_input
    on_states = np.reshape(line["H"], (-1, 2)).copy()
    on_states[:2, 0] += on_states[:2, 1] != 0  # the same averages must have a denominator
    on_states[:, 1] = 0.0
    return single.law_of(line | {"H": [on_states.ravel()]}, start)[1]


def of_the_laws(rig, journal):
    """For each law that drove: whether it is stable and has its margins, and whether each stated bar covers."""
    found = {"unstable": [], "has its margins": [], "covered": []}
    for line in observed.tried(journal):
        law = single.law_of(line, rig.start)
        true, stated = rig.margins(law), line["margins"]["mean"]
        found["unstable"].append(not rig.holds(law))
        found["has its margins"].append(bool((np.array(true) >= GRID * rig.wanted).all()))
        for name, value in true._asdict().items():
            error = np.inf if stated[f"{name}_error"] is None else stated[f"{name}_error"]
            found["covered"].append(bool(abs(stated[name] - value) <= error + (1 - GRID) * value))
    return found | {"story": observed.story(journal)}


def process_run(seed):
    return of_a_process(process.drawn(seed))


def of_a_process(loop):
    controller = observed.Observed(loop.tables)

    def control(reading, setpoint):
        try:
            return controller.step([reading], r=[setpoint])[0]
        except mflqr.MflqrError:  # it has let go
            return process.VALVE

    ours, start = loop.run(control), loop.under_the_start()
    costs, of_start = loop.costs(*ours), loop.costs(*start)
    added = probe_costs(loop.loop, controller)
    is_learned = np.array([controller.journal[line]["gain"] != 0 for line in controller.ticks.lines])
    later = is_learned.argmax()
    usual = np.where(is_learned, max((costs - added)[later:].mean(), costs[later:].mean() / 10), of_start.mean())
    return of_the_laws(loop.loop, controller.journal) | {
        "kind": loop.loop.kind,
        "peak": np.abs(ours[0]).max() / np.abs(start[0]).max(),
        "largest move": np.abs(np.diff(ours[1])).max(),
        "end": costs[-END:].sum() / of_start[-END:].sum(),
        "whole": costs.sum() / of_start.sum(),
        "probes": dearest_stretch(added / usual),
    }


def single_run(seed, dead_time=None):
    rig = single.drawn(seed, dead_time)
    ticks = TICKS if dead_time is None else TICKS_WITH_DEAD_TIME
    controller = observed.Observed(plants.merged(rig.tables, learning={"history": "auto"}, safety={"margins": True}))
    plant = single.Plant(rig)
    for _ in range(ticks):
        try:
            plant.step(controller.step(plant.states()))
        except mflqr.MflqrError:  # it has let go
            plant.step(0.0)
    was_let_go = any("let go" in line["reason"] for line in controller.journal)
    whole = plant.costs.sum() / single.under(rig, rig.start.law, ticks).costs.sum()
    journal, lines = controller.journal, controller.ticks.lines
    costs = {number: rig.cost(single.law_of(journal[number], rig.start)) for number in np.unique(lines)}
    usual, start = np.array([costs[number] for number in lines]), rig.cost(rig.start.law)
    is_better = usual < (1 - 1e-6) * start
    end = rig.cost(single.law_of(observed.final_law(journal), rig.start))
    return of_the_laws(rig, journal) | {
        "kind": rig.kind if dead_time is None else f"{dead_time} ticks",
        "better at": is_better.argmax() if is_better.any() else np.inf,
        "end": end / start,
        "over the best": end / rig.best_costs[1],
        "whole": whole,
        "let go": was_let_go,
        "whole, if driven": None if was_let_go else whole,
        "probes": dearest_stretch(
            probe_costs(rig, controller) / (usual + rig.noise**2)
        ),  # the budget is on the measured cost
    }


def dead_time_run(seed):
    return single_run(seed, DEAD_TIMES[seed % len(DEAD_TIMES)])


LAWS = {
    "laws that drove and are unstable": count("unstable"),
    "laws that drove and have their margins": count("has its margins"),
    "stated margins whose bar covers the truth": count("covered"),
}
WHOLE = {"the whole run, over the start's: median; worst": quantiles("whole", 0.5, 1)}
OF_RIGS = {
    "the tick from which a better law drives: median; nine in ten": quantiles("better at", 0.5, 0.9),
    "the last law, over the best LQG law with margins: median; nine in ten": quantiles("over the best", 0.5, 0.9),
    **WHOLE,
    "runs that are let go, for leaving the default envelope": count("let go"),
    "the whole run of the others: worst": quantiles("whole, if driven", 1),
    **LAWS,
    **PROBES,
}
OF_PROCESSES = {
    **LAWS,
    "the worst error, over the start's worst: median; worst": quantiles("peak", 0.5, 1),
    "runs in which that passes 2": over("peak", 2),
    "the last 800 ticks, over the start's: median; nine in ten": quantiles("end", 0.5, 0.9),
    **WHOLE,
    **PROBES,
}

PROCESS = Family("Process loops", process_run, 200, 24, OF_PROCESSES)
SINGLE = Family("Single rigs", single_run, 100, 16, OF_RIGS)
DEAD_TIME = Family("Dead times of 5 to 50 ticks", dead_time_run, 15, 5, OF_RIGS)
