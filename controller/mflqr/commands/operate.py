"""`mflqr ctl`, `mflqr gain` and `mflqr model`."""

import json
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import typer

from mflqr.advisers.ledger import learning_cost
from mflqr.commands.terminal import new_console, show_margins
from mflqr.errors import RunError
from mflqr.library import folders
from mflqr.operator.advice import REMEDIES
from mflqr.operator.status import described
from mflqr.operator.words import action_of, arguments_of
from mflqr.report.figures import learning_cost_text, state_of
from mflqr.report.limits import limits_rows
from mflqr.report.margins import margin_table
from mflqr.report.pid import pid_text
from mflqr.store import locks, mailbox
from mflqr.store.folder import CLEAR_REQUEST, StoredRun
from mflqr.supervision.life import Stage
from mflqr.supervision.lives import Lives

SHOWN_ALARMS = 5


def ctl(path: Path, words: list[str], as_json: bool) -> None:
    action, rest = action_of(words or ["status"])
    if locks.is_held(path):  # a stop is not to wait for any file to be read
        if action == "setpoint" and sys.stdin.isatty() and not as_json:
            _ask_if_it_is_far(path, rest)
        is_a_plan = action == "plan" and len(rest) == 1
        answer = _send_a_plan(StoredRun.at(path), Path(rest[0])) if is_a_plan else mailbox.send(path, [action, *rest])
    elif action == "status":
        answer = {"ok": True, "status": _at_rest(StoredRun.at(path))}
    elif action == "clear":
        clear(path)
        return
    else:
        StoredRun.at(path)
        raise RunError(f"no run is using {path}, so there is nobody to give that order to")
    if not answer["ok"]:
        raise RunError(answer["text"])
    if as_json:
        print(json.dumps(answer.get("status", answer)))
    elif action == "status":
        _show(answer["status"])
    else:
        new_console().print(f"{answer['text'][0].upper()}{answer['text'][1:]}.")
    if action != "stop" and not answer.get("kept", True):
        raise RunError("the order is carried out, and could not be written to the disk")


def _ask_if_it_is_far(path: Path, words: list[str]) -> None:
    """Only a person at a terminal is asked."""
    setup = folders.problem_of(StoredRun.at(path)).setup
    state, value, _ = arguments_of("setpoint", words, setup, Lives(), Lives)
    known = mailbox.send(path, ["status"])["status"]["setpoints"][state]
    if not known["near"][0] <= value <= known["near"][1]:
        seen = "{:.4g} to {:.4g}".format(*known["seen"]) + f" {known['unit']}".rstrip()
        if not typer.confirm(f"{value:g} is far outside what {known['name']} has been, which is {seen}. Send it?"):
            raise RunError("nothing was sent")


def _send_a_plan(run: StoredRun, file: Path) -> dict[str, Any]:
    from mflqr.operator.plan_file import read_plan
    from mflqr.problem.problem import naming

    setup = folders.problem_of(run).setup
    with naming(file):
        answer = mailbox.send(run.path, ["plan", json.dumps(read_plan(file, setup))])
        if not answer["ok"]:
            raise RunError(answer["text"])
    return answer


def clear(folder: Path) -> None:
    latched = StoredRun.at(folder).latch()
    (folder / CLEAR_REQUEST).touch()  # in any case: a run may have been unable to write its latch
    print("The stop is cleared as soon as the run sees this." if latched else "The folder shows no latched stop.")


def _at_rest(run: StoredRun) -> dict[str, Any]:
    lives, memory, latch = run.past.lives, run.memory(), run.latch()
    gain = described(lives.standing(run.shadow), folders.problem_of(run).setup) if lives.gains else None
    state = {
        "running": False,
        "mode": "stopped" if latch else "ended",
        "reason": latch,
        "words": "Not running",
        "gain": gain,
        "learning_cost": memory and learning_cost(memory.account),
    }
    return state | {"next": f"It was stopped: {latch}. {REMEDIES['stopped']}" if latch else ""}


def _show(status: dict[str, Any]) -> None:
    console = new_console()
    gain = status["gain"]
    console.print(f"{status['words']} ({status['mode']})", style="bold")
    rows = {}
    if status["running"]:
        counts = status["counts"]
        aside = [f"agent {agent} is {name}" for agent, name in status["devices"].items()]
        rows["also"] = "; ".join(status["also"])
        rows["since"] = status["reason"]
        rows["fleet"] = f"{status['present']:,} of {status['agents']:,} agents at tick {status['tick'] or 0:,}"
        rows["devices"] = ", ".join(aside[:12]) + ", …" * (len(aside) > 12)
        rows["envelope"] = ", ".join(
            "{name} {min:.4g} to {max:.4g} {unit}".format(**each).rstrip() for each in status["envelope"] or ()
        )
        rows["link"] = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        rows |= limits_rows(status.get("limits"))
    if gain is not None:
        rows["gain"] = f"{gain['number']}, {gain['state']}"
    if gain is not None and gain["radius"] is not None:
        rows["gain"] += f"; radius {gain['stability']}; measured saving on the start {gain['measured']}"
    if trial := status.get("trial"):
        rows["trial"] = (
            f"{trial['ticks']:,} ticks, {trial['stage']}; saving on {trial['against']} so far {trial['saving']}"
        )
        if (accepted := status["accepted"])["measured_saving"] is not None:
            rows["proven"] = f"{accepted['name']}; measured saving on the start {accepted['measured']}"
    if status["learning_cost"] is not None:
        rows["run's cost"] = learning_cost_text(status["learning_cost"])
    if candidate := status.get("candidate"):
        saving = f"predicted saving on {status['accepted']['name']} {candidate['predicted']}"
        rows["candidate"] = f"{candidate['number']}; {saving}; radius {candidate['stability']}"
        rows["its gain"] = "; ".join(
            f"{key} = {[[float(f'{v:.4g}') for v in row] for row in candidate[key]]}" for key in ("F", "F_bar")
        )
    rows["earlier"] = ", ".join(f"{each['number']} ({each['state']})" for each in status.get("gains", [])[-9:-1])
    rows["to do"] = status["next"]
    for name, text in rows.items():
        if text:
            console.print(f"  {name:<10} {text}")
    for name, each in (("gain", gain), ("candidate", candidate)):
        if each and each.get("margin_table"):
            show_margins(console, each["margin_table"], f"{name} {each['number']}")
    for alarm in status.get("alarms", [])[-SHOWN_ALARMS:]:
        text = f"{alarm['text']}. {'That is over.' if alarm['over'] else alarm['remedy']}"
        console.print(
            f"  {datetime.fromtimestamp(alarm['time']):%H:%M:%S}   {text}", style="dim" if alarm["over"] else "yellow"
        )


def gain(path: Path, kind: str, out: Path | None, number: int | None) -> None:
    from mflqr.export.c_source import as_c
    from mflqr.export.law import WholeLaw

    law = WholeLaw.of(path, number)
    policy = law.line["gain"]
    out = out or (path / f"gain-{policy}.mat" if kind == "mat" else None)
    _write(as_c(law).encode() if kind == "c" else _encoded(law.fields(), kind, 1), f"gain {policy}", out, path, "gain-")
    notes = new_console(stderr=True)
    for row in pid_text(law.line):
        notes.print(row)
    show_margins(notes, margin_table(law.line, law.setup))
    if law.line["stage"] != Stage.PROVEN and "radius" in law.line:
        notes.print(f"note: no trial on the plant has proven this gain; it is {state_of(law.line)}")
    notes.print(f"note: {law.caution}")


def model(path: Path, kind: str, out: Path | None, number: int | None) -> None:
    from mflqr.export.model import WholeModel

    fields = WholeModel(path, number).fields()
    out = out or (path / f"model-{fields['gain']}.mat" if kind == "mat" else None)
    _write(_encoded(fields, kind, None), f"the model, with gain {fields['gain']},", out, path, "model-")


def _encoded(fields: dict[str, Any], kind: str, indent: int | None) -> bytes:
    if kind == "mat":
        from mflqr.export.matlab import as_mat

        return as_mat(fields)
    return json.dumps(fields, indent=indent).encode() + b"\n"


def _write(data: bytes, what: str, out: Path | None, folder: Path, prefix: str) -> None:
    """No file is replaced, but for one in the run's folder whose name has this prefix."""
    if out is None:
        sys.stdout.buffer.write(data)
    elif out.exists() and not (out.parent == folder and out.name.startswith(prefix)):
        raise RunError(f"{out}: file exists")
    else:
        out.write_bytes(data)
        print(f"Wrote {what} to {out}")
