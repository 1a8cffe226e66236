"""A run's folder: carrying on after a kill, the recording, and replay."""

import json
import os
import resource
import shutil
import signal
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import NonSeekingReader, make_reader
from mcap.writer import Writer

from kit import oracle, plants
from kit.bench import SCALAR, state
from kit.processes import CERTIFIED, Processes, free_port, is_alive, journal, wait_for
from kit.rig import Rig
from kit.wires import Wire
from mflqr.errors import RunError
from mflqr.library.folders import held
from mflqr.problem.problem import read_fleet
from mflqr.store import checkpoint, parts, recording
from mflqr.store.folder import StoredRun
from mflqr.supervision.messages import Entry

SHORT = {"episodes": None, "windows_per_episode": 4}
FORMAT_1 = Path(__file__).parents[1] / "stored" / "1"


def ticks(folder, series=-1):
    return [
        message.fields for message in recording.messages(recording.series(folder / "recording")[series], ["/agents"])
    ]


def as_when_open(part):
    """Its messages, with no compression and no summary."""
    plain, channels = BytesIO(), {}
    writer = Writer(plain, use_chunking=False)
    writer.start()
    with part.open("rb") as file:
        for schema, channel, message in NonSeekingReader(file).iter_messages(log_time_order=False):
            if channel.id not in channels:
                number = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.id] = writer.register_channel(channel.topic, "json", number, channel.metadata)
            writer.add_message(channels[channel.id], message.log_time, message.data, message.log_time)
    return plain.getvalue()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run in real time over a rough network, whose learner was killed once."""
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "clock": "realtime", "period": 0.01}
    sim = {"block": 5, "network": {"loss": 0.03, "duplicate": 0.03, "reorder": 0.03}}
    tables = plants.forgiving(link=link, learning=SHORT, sim=sim, recording={"file_size": 0.2})
    with Processes(tmp_path_factory.mktemp("finished")) as processes:
        controller = processes.run(plants.from_the_optimum(tables))
        processes.simulator("problem.toml")
        controller.expect(CERTIFIED)
        controller.kill_child("worker")
        controller.expect("restarted")
        controller.expect(CERTIFIED)
        assert controller.finish(signal.SIGTERM) == 0
    return processes.folder / "run"


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.slow
def test_a_checkpoint_holds_all_that_later_learning_needs():
    rig = Rig(plants.paper(learning={"episodes": 2})).run(201)
    memory = rig.loop.memory
    memory.study.knowledge = checkpoint.unpacked(checkpoint.packed(memory)).study.knowledge
    assert rig.learn().journal == Rig(plants.paper(learning={"episodes": 2})).learn().journal


@pytest.mark.slow
def test_after_a_kill_the_same_command_carries_on(processes, tmp_path):
    tables = plants.from_the_optimum(plants.paper(link={"url": f"ipc://{tmp_path}/link"}, learning=SHORT))
    folder = tmp_path / "run"
    controller = processes.run(tables)
    processes.simulator("problem.toml")
    for _ in range(3):
        controller.expect(CERTIFIED)
    assert "in use by another run" in processes.complete("run", "problem.toml", "--out", "run").stderr
    helpers = controller.children
    controller.finish(signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, helpers)))
    before = journal(folder)
    with (folder / "gains.jsonl").open("a") as file:
        file.write('{"v": 1, "policy": 9')

    assert processes.run(tables, "--ticks", 600).finish() == 0
    after, standing = journal(folder), [line for line in before if line["applied"]][-1]
    assert after[: len(before)] == before
    assert [line["policy"] for line in after] == list(range(len(after)))
    assert max(line.get("ticks", 0) for line in after) > standing["ticks"]
    # A trial that the kill cut short begins again, under the gain that it is held against.
    proven = any(line["verdict"] == "proven" and line["about"] == standing["policy"] for line in before)
    assert ticks(folder)[0]["policy"] == standing["policy" if proven else "against"]
    assert (folder / "gains.torn").read_text().endswith('"policy": 9\n')
    assert "matches" in processes.complete("replay", "run").stdout


@pytest.mark.slow
def test_a_latched_stop_outlives_a_kill(processes):
    wire, tables = Wire("zeromq", processes), plants.merged(SCALAR, safety={"state_max": 5}, link={"patience": 1})
    controller = processes.run(tables, "--link", wire.url)
    with wire.end() as plant:
        for tick in range(2):
            plant.send(state(tick, [9] * 4))
            reply = plant.next()
        controller.finish(signal.SIGKILL)
    assert reply["type"] == "stop"
    processes.run(tables, "--link", wire.url)
    with wire.end() as plant:
        plant.send(state(2, [0] * 4))
        assert plant.next() == reply


@pytest.mark.slow
def test_a_folder_of_another_problem_or_of_other_files_is_refused(processes, folder, tmp_path):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    text = (folder / "run.toml").read_text()
    (tmp_path / "problem.toml").write_text(text.replace("1.5", "1.6", 1))
    assert "[cost] is not as in" in processes.complete("run", "problem.toml", "--out", "run").stderr
    (tmp_path / "run.toml").write_text("mine")
    assert "run.toml would be lost" in processes.complete("run", "run/run.toml", "--out", ".").stderr
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "drift" not in text


@pytest.mark.slow
def test_a_withdrawn_gain_is_not_carried_on_with(folder):
    lines = journal(folder)
    *_, earlier, last = (line for line in lines if line["verdict"] in ("start", "certified"))
    (folder / "gains.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines[: last["policy"] + 1]))
    del last["standing"]
    withdrawal = {"applied": False, "verdict": "withdrawn", "withdraws": last["policy"]}
    with held(folder, read_fleet(folder / "run.toml")) as run:
        run.write(Entry(last | withdrawal | {"policy": 99, "stages": {last["gain"]: "withdrawn"}}))
    np.testing.assert_array_equal(StoredRun.at(folder).memory().state.in_use.K[..., :3], oracle.gain_of(earlier))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", b'{"v": 2}', "format version 2"),
        ("checkpoint.msgpack", b"\x81\xa1v\x07", "format version 7"),
        ("run.json", b"junk", "run.json is damaged"),
        ("gains.jsonl", b'{"v": 2}\n', "format version 2"),
    ],
)
def test_a_damaged_or_newer_file_is_named(tmp_path, name, content, message):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    (folder / name).write_bytes(content)
    with pytest.raises(RunError, match=message):
        StoredRun.at(folder).memory()


@pytest.mark.slow
def test_a_realtime_run_replays_and_a_change_is_named(processes, folder):
    done = processes.complete("replay", folder)
    assert f"matches: {len(ticks(folder))} ticks" in done.stdout, done.stderr
    part, tick = folder / "recording/0001-0001.mcap", ticks(folder)[3]
    digits = f"{tick['u'][0][0]!r}".lstrip("-")[:8].encode()
    part.write_bytes(as_when_open(part).replace(digits, digits[:-1] + (b"1" if digits.endswith(b"0") else b"0"), 1))
    assert f"tick {tick['tick']} differs, in the field u" in processes.complete("replay", folder).stderr


@pytest.mark.slow
def test_files_rotate_and_any_mcap_reader_finds_json_with_schemas(finished):
    (files,), optional = recording.series(finished / "recording"), {"setpoint", "r", "d", "applied", "applied_age", "u"}
    assert len(files) > 1
    with files[-1].open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            assert b'"items":{"type":"array"' not in schema.data  # Lichtblick refuses those
            if channel.topic in ("/fleet", "/agents", "/mode"):
                assert (
                    json.loads(message.data).keys() - optional
                    == json.loads(schema.data)["properties"].keys() - optional
                )
    assert [message.fields for message in recording.messages(files, ["/journal"])][:3] == journal(finished)[:3]


@pytest.mark.slow
def test_a_cut_recording_opens_up_to_the_cut(folder):
    part = folder / "recording/0001-0001.mcap"
    whole, data, counts = list(recording.messages([part], ["/agents"])), as_when_open(part), []
    for size in [0, 3, 20, *range(50, len(data), len(data) // 40)]:
        part.write_bytes(data[:size])
        read = list(recording.messages([part], ["/agents"]))
        assert read == whole[: len(read)]
        parts.finished(part)
        with part.open("rb") as file:
            assert len(list(make_reader(file).iter_messages("/agents"))) == len(read)
        counts.append(len(read))
    assert counts == sorted(counts)
    assert counts[-1] >= 0.9 * len(whole)


@pytest.mark.parametrize("disk", ["full", "stalled"])
@pytest.mark.slow
def test_a_bad_disk_is_reported_and_counted_and_control_goes_on(processes, tmp_path, disk):
    tables = plants.paper(
        1000,
        link={"url": f"ipc://{tmp_path}/link"},
        learning={"episodes": 0},
    )
    controller = processes.run(tables, "--ticks", 700)
    scribe = controller.child("recording_writer")
    if disk == "full":
        resource.prlimit(scribe, resource.RLIMIT_FSIZE, (100_000, 100_000))
    else:
        os.kill(scribe, signal.SIGSTOP)
    plant = processes.simulator("problem.toml", "--exit-on-stop")
    controller.expect("control goes on")
    assert plant.finish() == 0
    assert "the run is complete" in plant.output
    if disk == "stalled":
        os.kill(scribe, signal.SIGCONT)
    assert controller.finish() == 0
    assert "ticks are missing from the recording" in controller.output


@pytest.mark.slow
def test_a_folder_of_format_1_opens_whole(processes, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    lines, memory = journal(folder), StoredRun.at(folder).memory()
    assert memory.study.knowledge.record.ticks == lines[-1]["ticks"]
    assert len(processes.complete("export", "run").stdout.splitlines()) == 1 + 2 * 121
    assert processes.complete("report", "run").returncode == 0
    assert "an earlier release made this recording" in processes.complete("replay", "run").stderr
    assert (memory.state.in_use.stage, memory.state.measured) == ("given", None)  # it was never tried, so is not proven
    rig = Rig(plants.merged(plants.read(FORMAT_1.with_name("plant.toml")), learning={"episodes": 2}), memory=memory)
    assert rig.learn().judged[-1]["ticks"] >= 2 * lines[-1]["ticks"]
