"""Kill real processes with SIGKILL: how soon control is back, and what is lost."""

import os
import random
import signal
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import msgpack

from benchmarks import campaign
from kit import plants
from kit.brokers import Broker, Client
from kit.processes import CERTIFIED, Processes, free_port, journal, wait_for
from mflqr.store import recording

REALTIME = {"clock": "realtime", "period": 0.01}
LEARNING = {"episodes": None, "windows_per_episode": 4}


def episodes(lines):
    return [line for line in lines if "episode" in line]


def kills(processes, count):
    """For each kill of the controller with all of its helpers: the seconds of recording that were lost."""
    tables = plants.paper(link={**REALTIME, "url": f"tcp://127.0.0.1:{free_port()}"}, learning=LEARNING)
    folder, draw, kept, lost = processes.folder / "run", random.Random(0), [], []
    for turn in range(count):
        controller = processes.run(tables)
        if turn == 0:
            processes.simulator("problem.toml")
        controller.expect("learning")
        time.sleep(draw.uniform(1.0, 2.5))
        for pid in (*controller.children, controller.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        killed_at = time.time()
        controller.finish()
        ticks = list(recording.messages(recording.series(folder / "recording")[turn], ["/agents"]))
        lost.append(killed_at - ticks[-1].time)
        assert journal(folder)[: len(kept)] == kept, "a line of the journal was lost"
        assert not kept or ticks[0].fields["policy"] == [line for line in kept if line["applied"]][-1]["policy"]
        kept = journal(folder)
    return lost, kept


def returns(processes):
    """Seconds from each peer's return to the next input, and whether the learner's sums went on growing."""
    broker, seconds = Broker(processes), {}
    controller = processes.run(plants.paper(link={**REALTIME, "url": broker.url}, learning=LEARNING))
    plant = processes.simulator("problem.toml")
    controller.expect(CERTIFIED)

    def back(name):
        began, before = time.monotonic(), episodes(journal(processes.folder / "run"))
        with Client(broker.port, "fleet/input/0") as client:
            while msgpack.unpackb(client.next().payload)["type"] != "input":
                pass
        waited = time.monotonic() - began
        wait_for(lambda: len(episodes(journal(processes.folder / "run"))) > len(before) + 1)
        seconds[name] = waited, episodes(journal(processes.folder / "run"))[-1]["ticks"] > before[-1]["ticks"]

    broker.kill()
    time.sleep(3)  # long enough for the reconnection to have backed off fully
    broker.start()
    back("broker")
    plant.finish(signal.SIGKILL)
    controller.expect("waiting")
    processes.simulator("problem.toml").expect("Simulating")
    back("plant")
    controller.kill_child("worker")
    back("learner")
    return seconds


def main():
    count = campaign.runs(__doc__, 50)
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        rows = [[name, f"{waited:.2f}", "yes" if kept else "no"] for name, (waited, kept) in returns(processes).items()]
    campaign.print_table(["killed and restarted", "seconds until control is back", "sums kept"], rows)
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        lost, lines = kills(processes, count)
    print(
        f"{count} kills of the controller: each restart resumed, and all {len(lines)} lines of the journal were kept."
    )
    print(
        f"The most recording lost was {max(lost):.2f} s. The last gain rests on {episodes(lines)[-1]['ticks']} ticks."
    )


if __name__ == "__main__":
    main()
