"""A folder that can be trusted: a full disk, flipped bits, lost files, old age, and helpers that die."""

import json
import os
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import urllib.request
import warnings
from pathlib import Path

import numpy as np
import pytest

import mflqr
from benchmarks import campaign
from benchmarks import folders as chaos
from kit import plants
from kit.cases import ROOMS, driven_rooms
from kit.processes import PATIENCE, free_port, journal, wait_for
from mflqr.errors import DamageWarning, MflqrError
from mflqr.export.law import WholeLaw
from mflqr.report.facts import facts_of
from mflqr.report.verdict import verdict
from mflqr.store import journal_file, mailbox, recording
from mflqr.store.folder import StoredRun
from mflqr.store.parts import Parts

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Gain 1 is proven, and then rolled back, with three more orders that stand."""
    controller = mflqr.Controller(mflqr.define(**plants.merged(ROOMS, learning={"windows_per_episode": 16})))
    driven_rooms(controller, until=lambda: controller.law["stage"] == "proven")
    for order in ("pause", "let-go 2", "setpoint room 22", "rollback start"):
        controller.order(*order.split())
    controller.save(folder := tmp_path_factory.mktemp("saved") / "run")
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


def standing_of(folder):
    memory = StoredRun.at(folder).memory()
    state = memory.state
    return state.in_use.K.tolist(), state.paused, state.held, state.released, memory.kernel.setpoints.tolist()


def flipped(data, bit):
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


def real_time(**changes):
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "clock": "realtime", "period": 0.02}
    return plants.merged(ROOMS, link=link, **changes)


@pytest.mark.parametrize("name", ["gains.jsonl", "checkpoint.msgpack", "standing.msgpack", "run.json", "run.toml"])
def test_a_flipped_bit_is_harmless_or_named_and_never_a_wrong_gain(folder, name):
    expected, law, data = standing_of(folder), WholeLaw.of(folder).fields(), (folder / name).read_bytes()
    ends = [8 * at for at in (0, 3, len(data) - 1, len(data) - 7, data.find(b"\n") % len(data))]
    for bit in (*ends, *np.random.default_rng(0).integers(8 * len(data), size=40)):
        (folder / name).write_bytes(flipped(data, bit))
        with warnings.catch_warnings(record=True) as named:
            warnings.simplefilter("always", DamageWarning)
            try:
                assert standing_of(folder) == expected, bit
                assert WholeLaw.of(folder).fields()["F"] == law["F"] or name == "run.toml"
                assert WholeLaw.of(folder).fields() == law or named, bit
                verdict(facts_of(folder))
            except MflqrError:
                assert name in ("run.json", "run.toml")
        assert named or not name.endswith("msgpack"), bit


@pytest.mark.parametrize("is_finished", [True, False])
def test_damage_to_a_recording_is_named_and_the_rest_is_saved(tmp_path, is_finished):
    parts, rng = Parts(tmp_path / "recording", 10**8, 0, recording.schemas("x", "u", "")), np.random.default_rng(0)
    parts.make_room()
    written = [{"text": str(rng.random(20).tolist()), "level": str(number)} for number in range(1500)]
    for number, message in enumerate(written):
        parts.add("/notice", number, message)
    parts.close() if is_finished else parts.abandon()
    (part,) = recording.files(tmp_path / "recording")
    data = part.read_bytes()
    spoilt = [flipped(data, bit) for bit in rng.integers(8 * len(data), size=25)]
    spoilt += [
        flipped(data, 8 * at) for at in (found.start() for found in re.finditer(b"\x06.{36}\4\0\0\0zstd", data, re.S))
    ][:2]
    spoilt += [data[:at] + bytes(4096) + data[at + 4096 :] for at in (0, 4096, len(data) // 2)]
    for each in spoilt:
        part.write_bytes(each)
        with warnings.catch_warnings(record=True) as named:
            warnings.simplefilter("always", DamageWarning)
            read = [message.fields for message in recording.messages([part], ["/notice"])]
        assert all(message == written[int(message["level"])] for message in read)
        assert len(read) == len(written) or (named and len(read) > 0.75 * len(written))


@pytest.mark.parametrize("lost", [["checkpoint.msgpack"], ["checkpoint.msgpack", "checkpoint.before"]])
def test_standing_orders_outlive_a_lost_checkpoint(folder, lost):
    expected = standing_of(folder)
    for name in lost:
        (folder / name).unlink(missing_ok=True)
    assert standing_of(folder) == expected
    assert expected[1:4] == (True, True, (2,))


def test_when_nothing_says_what_the_last_line_did_the_start_drives(folder):
    *lines, rollback, _ = (folder / "gains.jsonl").read_bytes().splitlines(keepends=True)
    (folder / "gains.jsonl").write_bytes(b"".join(lines) + rollback[:50] + b"\n")
    for path in folder.glob("*.msgpack"):
        path.unlink()
    with pytest.warns(DamageWarning):
        controller = mflqr.Controller.load(folder)
    assert (controller.law["gain"], controller.status()["held"]) == (0, True)
    assert "is not proven, so it drives on trial" in controller.order("rollback", 1)


@pytest.mark.parametrize("spoil", [lambda line: line | {"F": [[np.nan]]}, lambda line: line | {"F": None}])
def test_a_line_of_an_earlier_release_with_no_sound_gain_is_named_in_one_line(processes, tmp_path, spoil):
    folder = shutil.copytree(STORED / "3/on-trial", tmp_path / "run")
    start, tried = journal(folder)
    tried = {key: value for key, value in spoil(tried).items() if value is not None}
    (folder / "gains.jsonl").write_text(f"{json.dumps(start)}\n{json.dumps(tried)}\n")
    done = processes.complete("gain", "run")
    assert json.loads(done.stdout)["F"] == start["F"]
    assert "gains.jsonl, line 2, is damaged" in done.stderr.splitlines()[0]


def test_a_start_reads_as_few_lines_of_a_long_journal_as_of_a_short_one(folder, monkeypatch):
    expected, read, parse = standing_of(folder), [], journal_file.JournalFile._checked
    chaos.with_a_long_journal(folder, 20_000)
    monkeypatch.setattr(journal_file.JournalFile, "_checked", lambda *given: read.append(1) or parse(*given))
    assert standing_of(folder) == expected
    assert len(read) < 150
    assert StoredRun.at(folder).memory().state.lines == len(journal(folder))


@pytest.mark.slow
def test_a_cut_of_the_campaign():
    counts = campaign.each(chaos.run, range(8))
    assert [each["lost orders"] + each["wrong gains"] for each in counts] == [0] * 8
    assert all(sum(each[key] for each in counts) for key in ("orders", "kills on a full disk"))


@pytest.mark.slow
def test_on_a_full_disk_a_stop_works_and_the_journal_catches_up(processes, tmp_path):
    controller = processes.run(real_time(learning={"episodes": 0}))
    plant = processes.simulator("problem.toml")
    plant.expect("the controller drives")
    resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    paused = processes.complete("ctl", "run", "pause")
    assert (paused.returncode, "a restart would forget it" in paused.stdout) == (1, True)
    assert processes.complete("ctl", "run", "stop").returncode == 0
    plant.expect("the controller has let go")
    assert "cannot be written" in " ".join(mailbox.send(tmp_path / "run", ["status"])["status"]["also"])
    resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    controller.expect("the journal is being written again")
    controller.finish(signal.SIGKILL)
    assert [line.get("action") for line in journal(tmp_path / "run")] == [None, "pause", "stop"]
    state = StoredRun.at(tmp_path / "run").memory().state
    assert (state.paused, bool(state.latched)) == (True, True)


@pytest.mark.slow
def test_a_reader_who_cannot_write_is_told_the_truth(processes):
    """Root can write anywhere, so it asks as nobody. Another user is held back by the files' modes."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        processes.run(real_time(), out=(folder := Path(name, "run")))
        mailbox.send(folder, ["status"])
        for each in (".lock", ".orders"):
            (folder / each).chmod(0o444)
        script = """if True:
            import os, pathlib, sys
            import mflqr.commands.operate as operate, rich.console, rich._emoji_codes, fcntl
            operate.ctl(pathlib.Path(sys.argv[1]), ["status"], False)
            print("as a reader")
            if os.getuid() == 0:
                os.setuid(65534)
            for order in ("status", "stop"):
                operate.ctl(pathlib.Path(sys.argv[1]), [order], False)
        """
        done = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True, check=False)
        assert "Waiting for the devices" in done.stdout.partition("as a reader")[2], done.stderr
        assert "you may not give it orders" in done.stderr


@pytest.mark.slow
def test_the_page_and_the_recorder_are_replaced_and_idle_clients_clog_nothing(processes, tmp_path):
    controller = processes.run(real_time(), "--page", 0, "--metrics", 0)
    metrics, page = re.findall(r"http://127\.0\.0\.1:(\d+)", controller.output)[:2]
    processes.simulator("problem.toml").expect("the controller drives")
    wait_for(lambda: recording.files(tmp_path / "run/recording"))
    for helper in ("page.server", "recording_writer"):
        controller.kill_child(helper)
        controller.expect("is replaced")
    wait_for(lambda: len(recording.series(tmp_path / "run/recording")) == 2)

    def answers(port, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return opener.open(f"http://127.0.0.1:{port}/{path}", timeout=PATIENCE).status == 200
        except OSError:
            return False

    wait_for(lambda: answers(page, "api/status"))
    threads = len(os.listdir(f"/proc/{controller.pid}/task"))
    idle = [socket.create_connection(("127.0.0.1", port), PATIENCE) for port in (metrics, page) for _ in range(300)]
    assert answers(metrics, "metrics")
    assert answers(page, "api/status")
    assert len(os.listdir(f"/proc/{controller.pid}/task")) <= threads + 5
    assert [idle[at].recv(1) for at in (0, 299, 300)] == [b""] * 3
    for each in idle:
        each.close()
    assert controller.finish(signal.SIGTERM) == 0
    assert "when the recorder was replaced" in processes.complete("replay", "run").stdout


@pytest.mark.slow
def test_a_folder_of_the_first_release_carries_on_and_replays_what_it_can(processes, tmp_path):
    folder = shutil.copytree(STORED / "1", tmp_path / "run")
    link = {"url": f"tcp://127.0.0.1:{free_port()}"}
    tables = plants.bare(plants.read(STORED / "plant.toml"))  # these are the steps of the changelog
    tables = plants.merged(tables, link=link, start={"F": 0}, sim={"initial_spread": 0.1})
    controller = processes.run(tables, "--ticks", 50)
    processes.simulator("problem.toml")
    assert controller.finish() == 0
    assert "Gain 1 is certified" in controller.output
    done = processes.complete("replay", "run")
    assert re.search("Left out is 0001.*earlier release.*\n.*matches: 50 ticks", done.stdout), done.stderr

    part = recording.files(folder / "recording")[-1]
    part.write_bytes(flipped(part.read_bytes(), 8 * 400))
    for command in ("replay", "export"):
        done = processes.complete(command, "run")
        assert (done.returncode, f"{part.name} is damaged" in done.stderr.splitlines()[-1]) == (1, True)
