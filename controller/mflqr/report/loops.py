"""The loop before and after, on the identified model: its Bode plot and its step responses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mflqr.design.response import Plants, Readings
from mflqr.identify.belief import Draws
from mflqr.identify.spectra import Grid
from mflqr.report.drawing import BLUE, GREY, new_figure
from mflqr.report.identified import Identified
from mflqr.settings.setup import Setup
from mflqr.theory.model import MEAN, Array

POINTS, LOWEST = 300, 1e-4  # of the Bode plot; and radians a tick
LEAST_TICKS, MOST_TICKS = 30, 3000  # of a step response
SETTLED = 0.03  # of a response's largest value
TITLES = {"deviation": "A device's deviation", "mean": "The fleet's mean"}


def bode(model: Identified, setup: Setup, name: str) -> Figure:
    """At the first input, with the loops through the others closed. `name` is the gain's."""
    plausible, loops = model.plausible, model.loops
    readings = Readings(model.layout, Grid.of(POINTS, False))
    is_shown = readings.grid.frequencies >= LOWEST
    frequencies = readings.grid.frequencies[is_shown]
    axis = frequencies / (setup.timing.period or 1)
    figure, axes = new_figure(4.6, 2, len(loops), sharex=True, sharey="row")

    def draw(gain: Array, plants: list[Draws], **style: object) -> None:
        T = Plants.of(readings, plants).under(gain).T[:, :, is_shown, 0, 0]
        for column in range(len(loops)):
            L = T[:, column] / (1 - T[:, column])
            if L.any():
                axes[0, column].semilogx(axis, 20 * np.log10(np.abs(L.T) + 1e-12), **style)
                axes[1, column].semilogx(axis, _phase(L).T, **style)

    draw(model.gain, [each.at(slice(2)) for each in plausible.fresh_draws], color=BLUE, alpha=0.12, linewidth=0.8)
    draw(plausible.start, [plausible.centre], color=GREY, label="the start")
    draw(model.gain, [plausible.centre], color=BLUE, label=f"{name}; faint lines are on other plausible plants")
    for column, loop in enumerate(loops):
        owner = TITLES[loop] if len(loops) > 1 else "The loop"
        axes[0, column].set_title(f"{owner}, opened at {setup.inputs.names[0]}")
        axes[0, column].axhline(0, color="black", linewidth=0.6)
        axes[1, column].axhline(-180, color="black", linewidth=0.6)
        axes[1, column].xaxis.set_major_formatter("{x:g}")
        axes[1, column].xaxis.set_minor_formatter("")
        axes[1, column].set_xlabel("rad/s" if setup.timing.period else "radians a tick")
    axes[0, 0].set(ylabel="gain, dB", ylim=np.clip(axes[0, 0].get_ylim(), -50, 70))
    axes[1, 0].set(
        ylabel="phase, degrees", yticks=np.arange(-450, 181, 90), ylim=np.clip(axes[1, 0].get_ylim(), -450, 180)
    )
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _phase(L: np.ndarray) -> Array:
    """In degrees, without jumps, and between −360 and 0 where the gain is nearest to 1."""
    phase = np.degrees(np.unwrap(np.angle(L)))
    at_crossover = np.take_along_axis(phase, np.abs(np.log(np.abs(L) + 1e-12)).argmin(axis=1)[:, None], axis=1)
    return np.asarray(phase - 360 * np.ceil((at_crossover - 45) / 360))


def step_responses(model: Identified, setup: Setup, name: str) -> Figure:
    """Of the fleet's mean, in the first held state or else the first, and without limits."""
    state = next(iter(setup.registers.held), 0)
    signal, unit = setup.states.names[state], setup.states.units[state]
    figure, axes = new_figure(2.9, 1, 2)
    titles = (
        f"its setpoint steps by 1 {unit}",
        f"a load of 1 {setup.inputs.units[0]} comes on at {setup.inputs.names[0]}",
    )
    laws = (model.plausible.start, "the start", GREY), (model.gain, name, BLUE)
    steps = [
        (model.closed(gain, MEAN).step_response(MOST_TICKS)[:, state], label, colour)
        for gain, label, colour in laws
        if model.plausible.likeliest.under(gain).holds[0]
    ]
    outputs = len(model.layout.groups) * setup.known.n
    columns = slice(state, outputs, setup.known.n), slice(outputs, outputs + 1)  # all classes' setpoints step together
    for plot, column, title in zip(axes[0], columns, titles, strict=True):
        responses = [(step[:, column].sum(axis=1), label, colour) for step, label, colour in steps]
        _draw_steps(plot, responses, setup.timing.period)
        plot.set(title=" ".join(f"{signal}, when {title}".split()), ylabel=unit)
    axes[0, 0].axhline(1, color="black", linewidth=0.6)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _draw_steps(plot: Axes, responses: list[tuple[Array, str, str]], period: float) -> None:
    """Until all have settled."""
    unsettled = [np.flatnonzero(np.abs(each - each[-1]) > SETTLED * np.abs(each).max()) for each, _, _ in responses]
    ticks = int(1.3 * max([LEAST_TICKS, *(each.max(initial=0) for each in unsettled)]))
    for response, label, colour in responses:
        plot.plot(np.arange(len(response[:ticks])) * (period or 1), response[:ticks], color=colour, label=label)
    plot.set_xlabel("seconds" if period else "ticks")
