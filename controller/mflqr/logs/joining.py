"""Files that each have some of the signals, as one table. Their rows meet later, on the grid of ticks."""

from collections import Counter
from collections.abc import Sequence

from mflqr.errors import ProblemError
from mflqr.logs.layout import Keys
from mflqr.problem.schema import LogTable
from mflqr.tables.columns import READING, plain
from mflqr.tables.heading import Heading
from mflqr.tables.table import Chunks, Table


def joined(tables: Sequence[Table], files: Sequence[str], options: LogTable) -> Table:
    """A column that several files have, or that is only named `value`, gets the name of its file in front."""
    keys = [Keys.of(table, options, set()) for table in tables]
    for file, each in zip(files, keys, strict=True):
        if each.time is None and each.tick is None:
            raise ProblemError(f"each file has only some of the signals, and {file} has no times to join it by")
    roles = [_roles(own) for own in keys]
    if any(own.keys() != roles[0].keys() for own in roles) or len({own.time and own.time.unit for own in keys}) > 1:
        raise ProblemError("the files can be joined only if they name their times and their agents alike, in one unit")

    uses = Counter(plain(name) for table in tables for name in table.heading.names)
    first = tables[0].heading
    names, units = [first.names[at] for at in roles[0].values()], [first.units[at] for at in roles[0].values()]
    places = [{own[role]: place for place, role in enumerate(roles[0])} for own in roles]
    for table, file, own in zip(tables, files, places, strict=True):
        for at, name in enumerate(table.heading.names):
            if at not in own and name:
                own[at] = len(names)
                is_vague = uses[plain(name)] > 1 or plain(name) in READING["value"]
                names.append(f"{file} {name}" if is_vague else name)
                units.append(table.heading.units[at])

    def chunks() -> Chunks:
        for part, (table, own) in enumerate(zip(tables, places, strict=True)):
            for chunk, share in table.chunks():
                chunk = chunk[list(own)].rename(columns=own).reindex(columns=range(len(names)))
                chunk.attrs["part"] = part  # each file's clock begins anew
                yield chunk, (part + share) / len(tables)

    return Table(Heading(names, units, first.line, first.end), tables[0].numbers, chunks)


def _roles(keys: Keys) -> dict[str, int]:
    """The columns that say what a row is about."""
    found = {"tick": keys.tick, "agent": keys.agent, "run": keys.run, "value": keys.value, "units": keys.units}
    found |= {"time": keys.time.time, "date": keys.time.date} if keys.time else {}
    found |= {f"name {number}": at for number, at in enumerate(keys.name)}
    return {role: at for role, at in found.items() if at is not None}
