"""How objects are stored as maps with fixed keys. Each key names the attribute that it fills."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Record:
    """How the objects of one class are stored, as a map."""

    kind: type
    values: tuple[str, ...] = ()  # keys of numbers, texts, arrays and lists of those
    records: dict[str, "Record"] = field(default_factory=dict)  # keys of other records
    attributes: dict[str, str] = field(default_factory=dict)  # by key, where the attribute has another name

    def stored(self, item: Any) -> Any:
        if item is None:
            return None
        values = {key: getattr(item, self._attribute(key)) for key in self.values}
        records = {key: record.stored(getattr(item, self._attribute(key))) for key, record in self.records.items()}
        return values | records

    def restored(self, stored: Any) -> Any:
        if stored is None:
            return None
        values = {key: stored[key] for key in self.values if key in stored}
        records = {key: record.restored(stored[key]) for key, record in self.records.items() if key in stored}
        return self.kind(**{self._attribute(key): value for key, value in (values | records).items()})

    def _attribute(self, key: str) -> str:
        return self.attributes.get(key, key)


class Numbered(Record):
    """One such object for each of some classes of agents, or gains, as a list of [number, map]."""

    def stored(self, item: Any) -> Any:
        return [(group, Record.stored(self, each)) for group, each in item.items()]

    def restored(self, stored: Any) -> Any:
        return {group: Record.restored(self, each) for group, each in stored}


class Listed(Record):
    """A tuple of such objects, as a list of maps."""

    def stored(self, item: Any) -> Any:
        return [Record.stored(self, each) for each in item]

    def restored(self, stored: Any) -> Any:
        return tuple(Record.restored(self, each) for each in stored)
