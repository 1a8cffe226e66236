"""How the fleet stands against its limits, in words."""

from typing import Any


def limits_rows(figures: dict[str, Any] | None) -> dict[str, str]:
    """From the `limits` of a run's status."""
    if figures is None:
        return {}
    rows = {
        "band": f"{figures['outside']:.1%} of the devices are outside it, and {figures['outside_so_far']:.1%} so far"
    }
    if figures["total"] is None:
        return rows
    limits = [f"{end} {figures[end]:.4g}" for end in ("floor", "cap") if figures[end] is not None]
    total = [f"{figures['total']:.4g}", *limits]
    if figures["shortfall"]:
        total.append(f"SHORT by {figures['shortfall']:.4g}")
    if figures["short_ticks"]:
        total.append(f"not met on {figures['short_ticks']:,} ticks")
    rooms = ((figures[f"room_{way}"], way) for way in ("up", "down"))
    room = " and ".join(f"{'any amount' if size is None else f'{size:.4g}'} {way}" for size, way in rooms)
    return {"total": "; ".join(total), "room": room} | rows
