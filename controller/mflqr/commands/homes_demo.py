"""What `mflqr demo homes` adds: a plan with a cap on each evening, and a table of the days."""

from pathlib import Path

import numpy as np
from rich.console import Console

from mflqr.runtime.controller import Controller
from mflqr.settings.setup import Setup
from mflqr.store import recording
from mflqr.store.folder import RECORDING
from mflqr.supervision.messages import Order

DAYS, PLANNED_DAYS, DAY = 7, 365, 96
EVENING = slice(68, 80)
CAP = 80.0  # kW


async def give_the_caps(controller: Controller) -> None:
    edges = [DAY * day + end for day in range(PLANNED_DAYS) for end in (EVENING.start, EVENING.stop)]
    columns = {"total_max": [CAP, "inf"] * PLANNED_DAYS}
    await controller.order(Order("plan", (columns, [*edges, DAY * (PLANNED_DAYS + 1)], True)))


def show_the_days(console: Console, folder: Path, setup: Setup) -> None:
    """From what the plant itself reported. A tick's total has the loads that the next one reports."""
    assert setup.limits is not None
    assert setup.limits.band is not None
    ticks = [each.fields for each in recording.messages(recording.series(folder / RECORDING)[-1], ["/agents"])]
    if len(ticks) <= DAY or len(ticks[0]["x"]) < setup.agents:
        return
    days = min((len(ticks) - 1) // DAY, DAYS)
    rooms = np.array([tick["x"] for tick in ticks[: days * DAY]]).reshape(days, DAY, -1)
    totals = [np.sum(tick["applied"]) + np.array(tick["d"])[:, 1].sum() for tick in ticks[1 : 1 + days * DAY]]
    low = setup.states.to_plant(setup.limits.band.low).item()
    console.print(f"\nMeasured on the true plant, under a cap of {CAP:g} kW from 17:00 to 20:00", style="bold")
    console.print(f"  day   evening peak   rooms at 17:00   coldest room   time below {low:g} °C")
    for day, (room, total) in enumerate(zip(rooms, np.reshape(totals, (days, DAY)), strict=True), 1):
        figures = f"{total[EVENING].max():9.1f} kW {room[EVENING.start].mean():13.1f} °C {room.min():11.1f} °C"
        console.print(f"  {day:3}   {figures} {(room < low).mean():20.1%}")
    console.print("  A peak passes the cap by the load that was not yet measured.")
