"""A learned PID as text, ready to type into a PLC or a drive."""

from typing import Any


def pid_text(line: dict[str, Any]) -> list[str]:
    """No rows for a law that is not a PID."""
    rows = []
    for loop in line.get("pid", []):
        owner = f" in {loop['class']}" if "class" in loop else ""
        Ti = "none" if loop["Ti"] is None else f"{loop['Ti']:.4g} s"
        ratio = f" (N = {loop['Td'] / loop['Tf']:.3g})" if loop["Td"] and loop["Tf"] else ""
        rows += [
            f"The PID from {loop['state']} to {loop['input']}{owner}, with the derivative on the measurement",
            f"  Standard form: Kp = {loop['Kp']:.4g}, Ti = {Ti}, Td = {loop['Td']:.4g} s",
            f"  Parallel form: Kp = {loop['Kp']:.4g}, Ki = {loop['Ki']:.4g} /s, Kd = {loop['Kd']:.4g} s",
            f"  The derivative's filter: Tf = {loop['Tf']:.4g} s{ratio}",
        ]
    if rows and (saving := line.get("saving_with_history")) is not None:
        rows.append(f"The full law would cost about {saving:.0%} less than the best PID, if neither kept margins.")
    return rows
