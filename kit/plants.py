"""Problems for campaigns and tests, as the tables of a problem file."""

import copy
import tomllib
from pathlib import Path

import numpy as np

import mflqr

DISTRIBUTIONS = ("normal", "uniform", "binary", "laplace", "student", "skewed")


def read(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


_ROOT = Path(__file__).parents[1]  # not the installed package, since the scoreboard also runs an earlier release
_PAPER = read(_ROOT / "controller/mflqr/examples/paper.toml") | read(
    _ROOT / "plant_sim/mflqr_sim/paper/experiment.toml"
)
del _PAPER["version"]


def merged(tables, **changes):
    """A copy of the tables with these keys changed. None removes a key or a table."""
    tables = copy.deepcopy(tables)
    for name, change in changes.items():
        if isinstance(change, dict):
            change = {key: value for key, value in {**tables.get(name, {}), **change}.items() if value is not None}
        tables[name] = change
    return {name: table for name, table in tables.items() if table is not None}


def bare(tables):
    """For a test or a campaign that is about the bare optimum, and a law with no history."""
    return merged(tables, safety={"margins": False}, learning={"history": 0})


def on_defaults(tables, **changes):
    """With the margins and the history that a user gets who sets neither."""
    return merged(merged(tables, safety={"margins": None}, learning={"history": None}), **changes)


def paper(agents=30, seed=0, **changes):
    """The paper's plant and experiment, with additive noise 0.01 and no resets. It has no margins and no history."""
    plain = {"reset_every": None, "initial_means": None, "initial_deviations": None, "seed": seed}
    return merged(merged(_PAPER, fleet={"agents": agents}, sim=plain, learning={"seed": seed}), **changes)


def forgiving(agents=30, **changes):
    """The paper's plant, damped until it is stable with no control, for runs on the wall clock.

    A busy machine makes inputs late, and the paper's own plant then runs away, so that the controller lets go.
    """
    drift = {key: 0.3 * np.array(_PAPER["drift"][key]) for key in ("A1", "A1_bar")}
    noise = [{key: 0.2 * np.array(matrix) for key, matrix in _PAPER["noise"][0].items()}]
    start = dict.fromkeys(("F", "F_bar"), np.zeros((2, 3)))
    return merged(paper(agents, drift=drift, noise=noise, start=start), **changes)


def from_the_optimum(tables):
    """A start that each candidate only refines, so that no trial takes long."""
    best = mflqr.solve(mflqr.define(**tables))
    return merged(tables, start={"F": best.F, "F_bar": best.F_bar})


def random_plant(rng, n, m, agents, channels=1, drift=0.9, noise=0.3, coupling=0.4):
    def matrix(rows, columns, size):
        return size * rng.standard_normal((rows, columns)) / np.sqrt(n)

    def weight(side, floor):
        root = rng.standard_normal((side, side))
        return root @ root.T / side + floor * np.eye(side)

    def dynamics(digit, size):
        shapes = {f"A{digit}": (n, n), f"B{digit}": (n, m)}
        own = {key: matrix(*shape, size) for key, shape in shapes.items()}
        return own | {f"{key}_bar": matrix(*shape, coupling * size) for key, shape in shapes.items()}

    return {
        "fleet": {} if agents is None else {"agents": agents},
        "cost": {
            "Q": weight(n, 0.1),
            "R": weight(m, 0.3),
            "Q_bar": coupling * weight(n, 0),
            "R_bar": coupling * weight(m, 0),
        },
        "noise": [dynamics(2, noise / np.sqrt(channels)) for _ in range(channels)],
        "drift": dynamics(1, drift),
        "safety": {"margins": False},  # it is held against the optimum
    }


def amplified(tables, factor):
    """The plant with its drift and its noise multiplied by a factor."""
    drift, *noise = ({key: factor * M for key, M in table.items()} for table in (tables["drift"], *tables["noise"]))
    return tables | {"drift": drift, "noise": noise}


def rescaled(tables, state_scale, input_scale):
    """The same problem with each state and input multiplied by a factor: a change of units."""
    x, u = np.asarray(state_scale, float), np.asarray(input_scale, float)
    factors = {"A": np.outer(x, 1 / x), "B": np.outer(x, 1 / u), "F": np.outer(u, 1 / x)}
    factors |= {"Q": np.outer(1 / x, 1 / x), "R": np.outer(1 / u, 1 / u)}

    def scaled(table):
        return {key: np.asarray(value) * factors[key[0]] for key, value in table.items()}

    changes = {name: scaled(tables[name]) for name in ("cost", "drift", "start") if name in tables}
    changes["noise"] = [scaled(table) for table in tables.get("noise", [])]
    if "sim" in tables:
        changes["sim"] = {"noise": tables["sim"]["noise"] * x, "initial_spread": x}
    if "probe" in tables.get("learning", {}):
        changes["learning"] = {"probe": tables["learning"]["probe"] * u}
    return merged(tables, **changes)
