"""Keep a run's folder within a size, by dropping the oldest parts of its recording. Those around alarms go last."""

from pathlib import Path

from mflqr.store.recording import files

PARTS = 16  # a part is no larger than this share of the limit
ALARM_SHARE = 0.5  # of the room, that the parts around alarms may take


def marker(part: Path) -> Path:
    """The empty file that says that this part holds an alarm."""
    return part.with_suffix(".alarm")


def prune(folder: Path, room: int) -> None:
    """The two newest parts always stay."""
    parts = files(folder)
    sizes = {part: part.stat().st_size for part in parts[:-1]}
    room -= sum(path.stat().st_size for path in folder.parent.iterdir() if path.is_file())
    alarms = [at for at, part in enumerate(parts) if marker(part).exists()]
    around = {parts[near] for at in alarms for near in (at - 1, at, at + 1) if 0 <= near < len(parts)}
    kept = set()
    taken = 0
    for part in reversed(parts):
        if part in around and (taken := taken + sizes.get(part, 0)) <= ALARM_SHARE * room:
            kept.add(part)
    excess = sum(sizes.values()) - room
    for part in parts[:-2]:
        if excess > 0 and part not in kept:
            part.unlink()
            marker(part).unlink(missing_ok=True)
            excess -= sizes[part]
