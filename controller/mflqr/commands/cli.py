"""The arguments of each subcommand."""

import sys
from pathlib import Path
from typing import Annotated, Literal, NoReturn

from typer import Argument, BadParameter, Exit, Option

from mflqr.commands.entry import new_app, one_blas_thread, run_app, saying
from mflqr.version import __version__

app = new_app("Learn the feedback gains of a fleet of like devices while controlling it. Try `mflqr demo`.")

File = Annotated[Path, Argument(help="The problem file (TOML).", metavar="FILE")]
Folder = Annotated[Path, Argument(help="A run's folder.", metavar="DIR")]
ExportFile = Annotated[Path | None, Option(help="A new file. Default: standard output; for mat, in the folder.")]
GainNumber = Annotated[int | None, Option("--gain", min=0, help="A gain's number. Default: the gain in use.")]
LinkUrl = Annotated[str | None, Option("--link", help="Use this link, not the file's.", metavar="URL")]
Out = Annotated[Path | None, Option(help="The run's folder. Default: a new one under runs/.", metavar="DIR")]
Shadow = Annotated[bool, Option("--shadow", help="Only listen and propose, while another controller drives.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="How the log writes a date such as 01/02.")]
TimeUnit = Annotated[str | None, Option(help="The unit of the log's times, if they have none: s, ms, us and so on.")]
InputShift = Annotated[
    int | None,
    Option(
        min=-1,
        max=1,
        help="0 if a row has the input that answers its state, 1 if it has the one that led to it, -1 if it has the "
        "next. Default: found from the data.",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]


def _show_the_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"mflqr {__version__}")
        raise Exit


@app.callback()
def options(
    version: Annotated[
        bool, Option("--version", callback=_show_the_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    example: Annotated[str, Argument(help="paper, microgrid, makes, homes, feeder or andes.")] = "paper",
    seed: Annotated[int, Option(min=0, help="The seed of the plant and of the probes.")] = 0,
    out: Out = None,
    link: Annotated[str, Option(help="zmq, mqtt (with a broker of its own) or a URL.")] = "zmq",
    shadow: Shadow = False,
    page: Annotated[bool, Option("--page", help="Watch and operate it in a browser.")] = False,
    address: Annotated[str, Option("--page-at", hidden=True)] = "0",
    gateways: Annotated[int, Option(min=0, help="Put the fleet behind this many gateways.")] = 0,
) -> None:
    """Learn to control a simulated fleet, and judge the result on the true plant."""
    one_blas_thread()
    from mflqr.commands.demo import demo

    demo(example, seed, out, link, shadow, address if page else None, gateways)


@app.command()
def paper(
    out: Annotated[Path, Option(help="A new file for the figure: .png, .pdf or .svg.")] = Path("paper.png"),
    episodes: Annotated[int, Option(min=1, max=1000, help="Of 200 ticks each.")] = 30,
    seed: Annotated[int, Option(min=0, help="The seed of the plant and of the probes.")] = 0,
) -> None:
    """Repeat the paper's table and figure on the simulator, with its Algorithm 3 beside the default method."""
    import subprocess

    command = sys.executable, "-P", "-m", "mflqr_sim.paper", "--", str(out), str(episodes), str(seed)
    raise Exit(subprocess.run(command, check=False).returncode)


@app.command()
def solve(
    file: File,
    as_json: AsJson = False,
    iterates: Annotated[int, Option(min=0, help="Also show this many steps of Algorithms 1 and 2.")] = 0,
) -> None:
    """Find the optimal gain of a problem whose drift is known."""
    from mflqr.commands.solve import solve

    solve(file, as_json, iterates)


@app.command()
def run(
    file: File,
    link: LinkUrl = None,
    out: Out = None,
    ticks: Annotated[int | None, Option(min=1, help="End after this many ticks.")] = None,
    metrics: Annotated[str | None, Option(help="Serve Prometheus metrics here.", metavar="[HOST:]PORT")] = None,
    shadow: Shadow = False,
    start_from: Annotated[
        Path | None, Option(help="Start from this run's certified gain and its data.", metavar="DIR")
    ] = None,
    approve: Annotated[bool, Option("--approve", help="Use no candidate until someone approves it.")] = False,
    page: Annotated[str | None, Option(help="Serve the live page here.", metavar="[HOST:]PORT")] = None,
) -> None:
    """Control a fleet and learn its gains, until a signal ends it."""
    one_blas_thread()
    from mflqr.commands.run import Options, run

    run(file, shadow, ticks, Options(link, out, metrics, start_from, approve, page))


@app.command(context_settings={"ignore_unknown_options": True})  # a setpoint may be negative
def ctl(
    folder: Folder,
    words: Annotated[
        list[str] | None,
        Argument(
            help="status; pause; resume; approve [N]; reject [N]; rollback [N|start]; setpoint STATE VALUE [AGENT...]; "
            "plan FILE; let-go AGENT...; take-back AGENT...; stop; clear.",
            metavar="WORD...",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Look at a running folder, or give it an order."""
    from mflqr.commands.operate import ctl

    ctl(folder, words or [], as_json)


@app.command()
def gain(
    folder: Folder,
    kind: Annotated[Literal["json", "c", "mat"], Option("--format")] = "json",
    out: ExportFile = None,
    number: GainNumber = None,
) -> None:
    """Write the whole law of a run, to use it somewhere else."""
    from mflqr.commands.operate import gain

    gain(folder, kind, out, number)


@app.command()
def model(
    folder: Folder,
    kind: Annotated[Literal["json", "mat"], Option("--format")] = "json",
    out: ExportFile = None,
    number: GainNumber = None,
) -> None:
    """Write the identified model with its uncertainty, to check a gain with your own tools."""
    from mflqr.commands.operate import model

    model(folder, kind, out, number)


@app.command()
def bridge(
    file: File,
    link: LinkUrl = None,
    shadow: Annotated[bool, Option("--shadow", help="Only read the devices, and never write to them.")] = False,
) -> None:
    """Join the devices of a problem file to a controller, until a signal ends it."""
    one_blas_thread()
    from mflqr.bridges.bridge import run_bridge

    with saying() as say:
        run_bridge(file, link, shadow, say)


@app.command()
def gateway(
    file: File,
    devices: Annotated[str, Option(help="Where its devices connect.", metavar="URL")],
    link: Annotated[
        str | None, Option(help="Where the controller is. Default: the file's link.", metavar="URL")
    ] = None,
    first: Annotated[int, Option(min=0, help="The number of its first agent in the fleet.")] = 0,
    agents: Annotated[int | None, Option(min=1, help="How many it serves. Default: all from --first on.")] = None,
) -> None:
    """Serve a part of a large fleet, and send the controller only its sums, until a signal ends it."""
    one_blas_thread()
    from mflqr.commands.gateway import gateway

    with saying() as say:
        gateway(file, link, devices, first, agents, say)


@app.command()
def check(
    file: File,
    link: LinkUrl = None,
    seconds: Annotated[float, Option(min=0.01, max=86400, help="How long to listen.")] = 3.0,
    ask: Annotated[bool, Option("--ask", help="Send ticks to devices that wait for them, but no input.")] = False,
    move: Annotated[
        bool, Option("--move", help="Drive with the starting gain, move each device a little, and test its fallback.")
    ] = False,
    by: Annotated[
        list[float] | None, Option(help="The size of a move, once or for each input. Default: 5% of its range.")
    ] = None,
    ticks: Annotated[int, Option(min=20, help="For how many ticks each input of each device is moved.")] = 60,
    wait: Annotated[
        float | None, Option(min=0, help="Seconds that a device gets to fall back. Default: 5, or 15 periods.")
    ] = None,
) -> None:
    """Listen to a rig and say what is wrong. Without --move, it commands nothing."""
    if not move and (by or wait is not None):
        raise BadParameter("--by and --wait describe a move, and --move is missing.")
    one_blas_thread()
    from mflqr.commands import check

    if move:
        check.move(file, link, by or [], ticks, wait)
    else:
        check.listen(file, link, seconds, ask)


@app.command()
def learn(
    file: File,
    logs: Annotated[
        list[Path], Argument(help="Logs of states and applied inputs; - is the standard input.", metavar="LOG...")
    ],
    out: Annotated[
        Path | None, Option(help="Keep the result here, for --start-from and report.", metavar="DIR")
    ] = None,
    as_json: AsJson = False,
    input_shift: InputShift = None,
    day_first: DayFirst = None,
    time_unit: TimeUnit = None,
) -> None:
    """Propose a gain from logs of another controller, as shadow mode does."""
    one_blas_thread()
    from mflqr.commands.logs import learn

    learn(file, logs, out, as_json, _given(input_shift=input_shift, day_first=day_first, time_unit=time_unit))


@app.command()
def export(
    folder: Folder,
    out: Annotated[Path | None, Option(help="A new file. Default: standard output.", metavar="CSV")] = None,
) -> None:
    """Write a run's states and inputs as CSV."""
    from mflqr.commands.logs import export

    export(folder, out)


@app.command()
def replay(folder: Folder) -> None:
    """Feed a recording through the loop, and compare every input and verdict."""
    one_blas_thread()
    from mflqr.commands.replay import replay

    replay(folder)


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, Option(help="Default: report.html in the run's folder.", metavar="HTML")] = None,
) -> None:
    """Write one HTML page about a run, finished or not."""
    from mflqr.report.page import write_report

    print(f"The report is {write_report(folder, out)}")


@app.command()
def init(
    file: Annotated[Path, Argument(help="A new file.", metavar="FILE")] = Path("problem.toml"),
    example: Annotated[str, Option(help="starter, rig, inverters, or the name of a demo.")] = "starter",
    log: Annotated[Path | None, Option("--from", help="Describe the fleet in this log.", metavar="LOG")] = None,
    inputs: Annotated[list[str] | None, Option("--input", help="A signal of that log that is an input.")] = None,
    period: Annotated[float | None, Option(min=1e-9, help="Seconds in a tick. Default: as in that log.")] = None,
    day_first: DayFirst = None,
    time_unit: TimeUnit = None,
) -> None:
    """Write a commented problem file to start from."""
    if log is not None:
        from mflqr.commands.logs import init_from

        init_from(file, log, inputs or [], period, _given(day_first=day_first, time_unit=time_unit))
        return
    if inputs or period or time_unit or day_first is not None:
        raise BadParameter("--input, --period, --time-unit and --day-first describe a log, and --from is missing.")
    from mflqr.examples import copy_example

    copy_example(example, file)
    print(f"Wrote {file}. Try `mflqr run {file}` beside `mflqr-sim {file}`.")


@app.command()
def keys(name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.", metavar="NAME")]) -> None:
    """Make a CURVE key pair for a ZeroMQ link."""
    from mflqr_protocol.curve import make_keys

    public, secret = make_keys(name)
    print(f"{public} is public: list it in the other end's peer_keys.\n{secret} is secret: it is this end's key_file.")


@app.command()
def clear(folder: Folder) -> None:
    """Clear a latched stop, so that the run may drive again."""
    from mflqr.commands.operate import clear

    clear(folder)


def _given(**options: object) -> dict[str, object]:
    return {key: value for key, value in options.items() if value is not None}


def main() -> NoReturn:
    words = sys.argv[1:]
    for at in range(len(words) - 1) if words[:1] == ["demo"] else ():  # its --page takes an address, or none
        if words[at] == "--page" and words[at + 1].rpartition(":")[2].isdigit():
            sys.argv.insert(at + 2, "--page-at")
    run_app(app, "mflqr")
