"""The sizes and tables with which the exported C keeps each device's band, levels and dwell."""

from statistics import NormalDist

import numpy as np

from mflqr.export.law import WholeLaw
from mflqr.kernel import band
from mflqr.kernel.steering import LookAhead
from mflqr.settings.limits import FleetLimits
from mflqr.theory.model import Array

STATE = """    double z[MFLQR_AGENTS][MFLQR_KNOWN + MFLQR_INPUTS + MFLQR_STATES];
    double variances[MFLQR_AGENTS][MFLQR_STATES], margins[MFLQR_AGENTS];
    int locked_for[MFLQR_AGENTS][MFLQR_INPUTS];
"""
ASCENT = 0.2  # one device's share outside is 0 or 1, so its margin moves more gently than the fleet's


def parts(law: WholeLaw, limits: FleetLimits) -> tuple[dict[str, float], dict[str, Array], dict[str, Array]]:
    """The numbers, the tables of reals, and those of whole numbers. Tables by agent have a row for each."""
    setup = law.setup
    n, m = setup.known.n, setup.known.m
    banded = [] if limits.band is None or law.model is None else band.banded_states(limits.band)
    look = LookAhead(np.zeros((n + m, n)), np.zeros((n + m, 0)), np.zeros((1, 1, 2 * n + m)), np.zeros((1, n)), 1)
    if banded and law.model is not None:
        look = law.model.look_ahead(banded, None if limits.levels is None else limits.dwell)
    step, ahead, scatter = look.step, look.ahead, look.scatter
    known, at_rest = step.shape[1], np.hstack([np.eye(n + m, n), look.at_rest])
    levers = np.abs(ahead[-1, :, known : known + m]).argmax(axis=1)
    ends = np.array([[-np.inf] * n, [np.inf] * n])[None]
    if limits.band is not None:
        ends = np.stack(np.broadcast_arrays(limits.band.low, limits.band.high), axis=1)
    physical = np.zeros((1, 1)) if limits.levels is None else limits.levels
    levels = [setup.inputs.from_plant(level[:, None] * np.ones(m)) for level in physical.T]
    aim = band.AIM * limits.risk
    numbers = {"KNOWN": known, "BANDED": len(banded), "LOOKS": len(ahead), "LEVELS": len(levels), "DWELL": limits.dwell}
    margins = {"AIM": aim, "ASCENT": ASCENT, "FIRST_MARGIN": -NormalDist().inv_cdf(aim)}
    shared = {key: getattr(band, key) for key in ("WIDEST_MARGIN", "MOST_NARROWING", "DRIVE_TICKS", "SCATTER_TICKS")}
    reals: dict[str, Array] = {"NEXT": step, "AT_REST": at_rest, "AHEAD": ahead, "SCATTER": scatter}
    reals |= {"BAND": ends.clip(-1e300, 1e300), "LEVEL": np.stack(levels, axis=1)}
    return {**numbers, **margins, **shared}, reals, {"LEVERS": np.column_stack([banded or [0], levers])}
