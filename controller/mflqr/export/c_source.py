"""The law as one C99 file that needs no library."""

import re
import textwrap
from pathlib import Path
from string import Template

import numpy as np

from mflqr.export import c_limits
from mflqr.export.law import WholeLaw
from mflqr.kernel import screen
from mflqr.kernel.actuation import COMMANDS
from mflqr.kernel.envelope import FADE, Envelope, acceptable_sizes
from mflqr.kernel.outliers import FAR
from mflqr.kernel.transfer import held_by, ramp_ticks
from mflqr.report.figures import savings_text, stability_text
from mflqr.report.margins import margins_text
from mflqr.theory.classes import blocks_of
from mflqr.theory.registers import AVERAGE_POLES

UNLIMITED = 1e308
SCREENING = ("LARGEST", "CONFIRMED", "PACES", "SCALES", "LARGEST_SO_FAR")  # as the kernel has them
NO_LIMITS = """#define mflqr_keep_track(state, agent, is_first) (void)(is_first)
#define mflqr_within(state, agent, input, wish, low, high) mflqr_clip(wish, low, high)
#define mflqr_blind mflqr_within
"""


def as_c(law: WholeLaw) -> str:
    setup = law.setup
    registers = law.setup.registers
    columns = law.setup.registers.columns
    limits = setup.safety.inputs
    rate = setup.safety.rate
    m = registers.m
    bounds = [
        -np.inf if limits is None else limits.low,
        np.inf if limits is None else limits.high,
        np.inf if rate is None else rate,
    ]
    ratings = np.hstack([each.sizes(setup.agents) for each in setup.signals])
    envelope = Envelope(setup, law.envelope)
    agents = np.stack([law.classes.of_agents(setup.agents), np.isin(np.arange(setup.agents), law.aside)], axis=1)
    declared = np.stack(np.broadcast_arrays(envelope.declared.low, envelope.declared.high), axis=1)
    tables = {
        "GAIN": np.array([blocks_of(K, m) for K in (law.K, law.start)]),
        "NOMINAL": np.concatenate([each.setpoints for each in setup.signals]),
        "TURN": np.zeros(registers.n) if setup.states.turns is None else setup.states.turns,
        "SCALE": envelope.scale,
        "WIDTH": envelope.width,
        "STATE_LIMITS": _by_agent(declared.clip(-UNLIMITED, UNLIMITED)),
        "LEAST_INPUT": acceptable_sizes(setup)[registers.n :],
        "HOLDS": np.array([blocks_of(held_by(K, registers), m) for K in (law.K, law.start)]),
        "POLES": np.array(AVERAGE_POLES),
        "RATINGS": _by_agent(ratings),
        "LIMITS": _by_agent(
            np.stack(np.broadcast_arrays(*bounds, np.zeros((1, m)))[:3], axis=1).clip(-UNLIMITED, UNLIMITED)
        ),
    }
    whole_tables = {
        "MEMBER": _by_agent(agents),
        "SHARED": np.isin(np.arange(registers.n), setup.shared),
        "HELD": np.array([*registers.held, 0]),
        "FILTERED": np.array([*registers.filtered, 0]),
    }
    sizes = {"AGENTS": setup.agents, "STATES": registers.n, "INPUTS": m, "DISTURBANCES": registers.disturbances}
    sizes |= {
        "CLASSES": law.classes.count,
        "INTEGRATORS": len(registers.held),
        "FILTERS": len(registers.filtered),
        "DELAY": registers.delay,
        "LAGS": registers.history,
    }
    sizes |= {
        "COLUMNS": registers.width,
        "AT_R": columns["F_r"].start,
        "AT_D": columns["F_d"].start,
        "AT_ONE": columns["offset"].start,
    }
    numbers: dict[str, float] = {**sizes, "PATIENCE": setup.timing.patience}
    numbers |= {"RAMP_TICKS": ramp_ticks(setup), "FADE": FADE, "FAR": FAR, "COMMANDS": COMMANDS}
    numbers |= {name: getattr(screen, name) for name in SCREENING}
    keeping = {"limits_state": "", "limits": NO_LIMITS}
    if setup.limits is not None:
        more, reals, wholes = c_limits.parts(law, setup.limits)
        numbers, tables, whole_tables = numbers | more, tables | reals, whole_tables | wholes
        keeping = {"limits_state": c_limits.STATE, "limits": _part("limits")}
    return Template(_part("law")).substitute(
        keeping,
        screen=_part("screen"),
        about=_comment(law),
        sizes="\n".join(f"#define MFLQR_{name} {size}" for name, size in numbers.items()),
        hold_ticks=repr(float(registers.hold_ticks)),
        filter_pole=repr(float(registers.filter_pole)),
        tables="\n".join(
            [
                *(_table("double", *each) for each in tables.items()),
                *(_table("int", *each) for each in whole_tables.items()),
            ]
        ),
    )


def _part(name: str) -> str:
    return Path(__file__).with_name(f"{name}.c.in").read_text(encoding="utf-8")


def _by_agent(rows: np.ndarray) -> np.ndarray:
    """One row, if all agents have the same."""
    rows = np.atleast_2d(rows)
    return rows[:1] if (rows == rows[0]).all() else rows


def _table(kind: str, name: str, values: np.ndarray) -> str:
    text = repr(values.astype(float if kind == "double" else int).tolist()).replace("[", "{").replace("]", "}")
    body = "\n".join(
        textwrap.wrap(
            text, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
        )
    )
    return f"static const {kind} MFLQR_{name}{''.join(f'[{size}]' for size in values.shape)} =\n{body};"


def _comment(law: WholeLaw) -> str:
    setup = law.setup
    line = law.line
    parts = [f"Gain {line['gain']} of the mflqr run {law.about['run']}.", law.caution]
    if setup.limits is not None and setup.limits.total is not None:
        parts.append("It does not keep the fleet's total, and follows no plan.")
    if setup.limits is not None and setup.limits.band is not None and law.model is None:
        parts.append("The run has no model yet, so this does not keep the band.")
    if "radius" in line:
        parts.append(
            f"Its mean-square radius: {stability_text(line, setup.timing.period)}. "
            f"Its saving on the start: {savings_text(line)}."
        )
    if "margins" in line:
        parts.append(f"At the plant's input: {margins_text(line)}.")
    parts.append(
        f"Call mflqr_step every {setup.timing.period:g} s." if setup.timing.period else "Call mflqr_step on every tick."
    )
    for letter, signals in zip("xud", setup.signals, strict=True):
        named = (f"{name} ({unit})" if unit else name for name, unit in zip(signals.names, signals.units, strict=True))
        parts += [f"{letter} = [{', '.join(named)}]"] * bool(signals.names)
    safe = (re.sub(r"[*\\?]|[^\w -~°±]", "_", part) for part in parts)  # a name must not end the comment
    return "\n".join(f" * {row}" for part in safe for row in textwrap.wrap(part, 114))
