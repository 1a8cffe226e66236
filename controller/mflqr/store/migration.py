"""Checkpoints of earlier versions, brought up to the present one."""

from dataclasses import replace
from typing import Any

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import DRAWS, Estimate
from mflqr.learning.gram import Gram
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.pool import Pool, Sums, with_memory
from mflqr.learning.transition import Transition
from mflqr.learning.weighting import Disturbance
from mflqr.supervision.life import Plan
from mflqr.theory.arx import Regressors
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, diagonal
from mflqr.theory.registers import AVERAGE_POLES
from mflqr.theory.units import Units

Stored = dict[str, Any]


def from_version_1(stored: Stored) -> Stored:
    """Version 2 has the same records, some under other keys. Version 1 measured no cost."""

    def renamed(record: Stored, **keys: str) -> Stored:
        return {keys.get(key, key): value for key, value in record.items()}

    run = renamed(stored["memory"], K="gain", earlier="earlier_gains")
    run["learned"] = renamed(
        run["knowledge"], noise="noise_finding", incumbent="other_controller", history="lag_sums", lagged="arx_model"
    )
    return run | {"measured": None, "unlearned": None} if run["policy"] else run


def from_version_3(run: Stored) -> Stored:
    """Version 3 had one flat record, and numbered a gain by the line that last applied it.

    Its earlier gains had no numbers, and are left to the journal. So is the start, which the problem file has.
    """

    def some(*keys: str, **renamed: str) -> Stored:
        return {new: run[old] for new, old in (dict(zip(keys, keys, strict=True)) | renamed).items() if old in run}

    def gain(record: Stored, stage: str | None = None) -> tuple[int, Stored]:
        number = record["policy"]
        is_proven = stage is None and bool(record.get("figures")) and "spent" in run  # the first release had no trials
        settling = (record.get("plan") or {}).get("settling") or Plan.settling
        plan = {
            "settling": settling,
            "own_settling": settling,
            "rescue": (record.get("plan") or {}).get("rescue", False),
        }
        return number, {
            "number": number,
            "law": record["gain"],
            "stage": stage or ("proven" if is_proven else "given"),
            "line": number,
            "reason": record.get("reason", record.get("origin", "")),
            "figures": record.get("figures", {}),
            "plan": plan,
            "evidence": {"ratio": record.get("measured"), "agents": 0} if is_proven else None,
        }

    gains = [gain(run["proven"]), gain(run, "on trial")] if run.get("proven") else [gain(run)]
    gains += [gain(run["waiting"], "waiting")] if run.get("waiting") else []
    state = some("compared", "failures", "odd", "classes", "paused", "held", "released", "latched", lines="entries")
    return some("nominal") | {
        "state": state | {"gains": gains, "accepted": gains[0][0], "start": gains[0][0]},
        "kernel": some("setpoints", "start_worst"),
        "study": some("jobs", "episodes", "next_trial", "learned", ticks="learning_ticks"),
        "probing": some("mean_share", "fade", "first_uncertainty", sizes="probe_sizes"),
        "account": some("spent", "unlearned"),
    }


def from_version_4(run: Stored) -> Stored:
    """Version 4 kept little of the kernel. The rest begins anew, and the envelope is set on the next ticks."""
    kernel = dict(run["kernel"])
    record = kernel.pop("start_worst", None)
    return run | {"kernel": kernel | {"backstop": {"ceiling": {"record": record, "is_cold": record is None}}}}


def models_of_version_2(learned: Stored) -> dict[str, Any]:
    """The attributes of `Knowledge` whose form has changed.

    Version 2 had one class, with first-order sums and estimate. Beside them it had sums over past samples and, for a
    plant that was not of first order, a second model.
    """
    if learned["pool"] is None:
        return {}
    units = Units(**learned["pool"]["units"])
    first_order = Regressors(units.n, len(units.sizes) - units.n)
    changed: dict[str, Any] = {"pools": {0: _pool(learned, units, first_order)}}
    if learned["estimate"] is not None:
        changed["estimates"] = {0: _estimate(learned["estimate"], learned["arx_model"], units, first_order)}
    if (other := learned["other_controller"]) is not None:  # it had no columns for the setpoints
        changed["incumbent"] = Incumbent(
            np.pad(other["moments"], [(0, 0), (0, units.n), (0, units.n)]), other["counts"]
        )
    return changed


def _pool(learned: Stored, units: Units, first_order: Regressors) -> Pool:
    old = learned["pool"]["sums"]
    lag_sums = learned["lag_sums"]
    loose = learned["pool"]["loose"]
    is_first_order = learned["arx_model"] is None or lag_sums is None
    by_direction = old is not None and old["scatter"].ndim == 2 and is_first_order
    regressors = with_memory(first_order, by_direction) if lag_sums is None else _regressors(lag_sums, first_order)
    sums = None
    if old is not None:
        empty = Gram(
            *np.zeros((2, first_order.n + first_order.block + 1, first_order.n + first_order.block + 1)),
            *np.zeros((2, 2)),
        )
        noise = Disturbance(**old["own"]), Disturbance(**old["common"])
        parts = old["theta"], 0 * old["theta"], old["information"], old["scatter"], empty, old["gram"]
        sums = Sums(*parts, *noise, old["ticks"], old["differences"]).widened(first_order, regressors)
        sums = sums if lag_sums is None else replace(sums, gram=_gram(lag_sums, regressors))
        sums = sums if is_first_order else _from_the_gram(sums, regressors)
    return Pool(units, regressors, by_direction, sums, None if loose is None else _loose(loose, regressors))


def _regressors(lag_sums: Stored, first_order: Regressors) -> Regressors:
    entries = (lag_sums["gram"].shape[-1] - first_order.n - 1) // (lag_sums["lags"] + 1)
    return replace(first_order, lags=lag_sums["lags"], averaged=entries > first_order.signals)


def _taps(by_lag: Array, regressors: Regressors) -> Array:
    """From (..., lags + 1, v and its averages) to one block. Of the averages, only the present ones were used."""
    signals = regressors.signals
    return np.concatenate([by_lag[..., :signals].reshape(*by_lag.shape[:-2], -1), by_lag[..., 0, signals:]], axis=-1)


def _gram(lag_sums: Stored, regressors: Regressors) -> Gram:
    n = regressors.n
    size = lag_sums["gram"].shape[-1]
    columns = np.r_[:n, _taps(np.arange(n, size - 1).reshape(regressors.lags + 1, -1), regressors), size - 1]
    within, between = lag_sums["gram"][:, columns[:, None], columns]
    return Gram(within, between, lag_sums["count"], lag_sums["weight"])


def _from_the_gram(sums: Sums, regressors: Regressors) -> Sums:
    """The first-order sums are biased on such a plant. Their scatter is replaced by what white noise would give."""
    n = regressors.n
    block = regressors.block
    gram = sums.gram
    information = np.zeros((regressors.size,) * 2)
    cross = np.hstack([gram.within[:n, n:-1], gram.between[:n, n:]])
    information[:block, :block], information[block:, block:] = gram.within[n:-1, n:-1], gram.between[n:, n:]
    values, vectors = np.linalg.eigh(information)
    noise = diagonal((sums.own if sums.own.count else sums.common).blend)
    white = (
        np.random.default_rng(0).standard_normal((DRAWS // 2, n, regressors.size))
        * np.sqrt(noise / noise.sum())[:, None]
    )
    scatter = white @ (vectors * np.sqrt(np.maximum(values, 0))).T
    return replace(sums, score=cross - sums.theta @ information, information=information, scatter=scatter)


def _loose(old: Stored, regressors: Regressors) -> Batch:
    n = regressors.n
    transitions = []
    names = "z", "x_next", "shortfall", "valid", "mean", "blur", "stamps"
    for z, x_next, shortfall, valid, mean, blur, stamps in zip(*(old[name] for name in names), strict=True):
        x, u = np.hsplit(z[:, : len(mean)] + mean, [n])
        transitions.append(Transition(x, u, u + shortfall, x_next, valid, mean[:n], mean[n:], blur, *stamps))
    return Batch.of(transitions, regressors)


def _estimate(old: Stored, second: Stored | None, units: Units, regressors: Regressors) -> Estimate:
    theta = old["theta"]
    errors = old["errors"]
    if second is not None:  # its load is found again with the next batch
        lags, entries = second["theta"].shape[-2:]
        regressors = replace(
            regressors, lags=lags - 1, averaged=entries == (1 + len(AVERAGE_POLES)) * regressors.signals
        )
        theta, errors = (
            np.concatenate(
                [blocks[..., DEVIATION, :, :], blocks[..., MEAN, :, :], 0 * blocks[..., MEAN, :, :1]], axis=-1
            )
            for blocks in (
                _taps(second["theta"], regressors),
                second["widening"] * _taps(second["theta_errors"], regressors),
            )
        )
    noise = Disturbance(**old["own"]), Disturbance(**old["common"])
    models = theta, errors, theta, errors, np.zeros((3, 2, 0))
    return Estimate(
        units, Known(**old["known"]), regressors, *models, old["freedom"], *noise, old["ticks"], old["unexcited"]
    )
