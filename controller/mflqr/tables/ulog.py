"""PX4's flight logs, read by pyulog. Each field of each topic is a column, such as `sensor_gyro.x`."""

import io
from collections.abc import Collection
from contextlib import redirect_stdout
from pathlib import Path

import pandas

from mflqr.errors import ProblemError
from mflqr.tables import containers
from mflqr.tables.columns import plain

TIME = "timestamp [us]"


def frame_of(path: Path, words: Collection[str]) -> pandas.DataFrame:
    """A row for each message, in the order of time. A flight has thousands of fields, so `words` pick among them."""
    pyulog = containers.library("pyulog", "a PX4 log", "px4")
    with containers.read_as("ulg"), redirect_stdout(io.StringIO()):  # pyulog prints its warnings
        flight = pyulog.ULog(str(path))
    if flight.file_corruption:
        raise ProblemError("is damaged; `ulog2csv` writes the parts that are whole as tables, which can be read")
    topics = {}
    for topic in flight.data_list:
        name = topic.name + f"_{topic.multi_id}" * bool(topic.multi_id)
        fields = {
            f"{name}.{key}": each for key, each in topic.data.items() if not key.startswith(("timestamp", "_pad"))
        }
        topics[name] = pandas.DataFrame({TIME: topic.data["timestamp"].astype(float), **fields})
    if not topics:
        raise ProblemError("has no rows")

    def is_wanted(column: str) -> bool:
        return not words or any(f" {plain(word)} " in f" {plain(column)} " for word in words)

    picked = [each[[TIME, *filter(is_wanted, each.columns[1:])]] for each in topics.values()]
    # If nothing is picked, one row of each topic lets the error name what there is.
    picked = [each for each in picked if each.shape[1] > 1] or [each[:1] for each in topics.values()]
    if 8 * sum(map(len, picked)) * sum(each.shape[1] for each in picked) > containers.LARGEST_UNPACKED // 4:
        raise ProblemError("has too many fields to guess from; name those that matter in a problem's [log.columns]")
    return pandas.concat(picked).sort_values(TIME, kind="stable", ignore_index=True)
