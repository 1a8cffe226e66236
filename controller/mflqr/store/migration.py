"""Checkpoints of earlier versions, brought up to the present one."""

from typing import Any

from mflqr.supervision.life import Plan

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


def from_version_5(run: Stored) -> Stored:
    """Its probes had no bands, and begin again from small ones. `earlier_models` carries over what it had learned."""
    learned = run["study"]["learned"]
    pools = [learned["pool"]] if learned.get("pool") else [pool for _, pool in learned.get("pools", ())]
    if (moments := learned.get("moments")) is not None and pools:  # they were in working units
        sizes = pools[0]["units"]["sizes"]
        moments = {name: M * sizes * sizes[:, None] for name, M in moments.items()}
    study = run["study"] | {"learned": learned | {"moments": moments}}
    return run | {"study": study, "probing": run["probing"] | {"sizes": None, "first_uncertainty": 0.0}}
