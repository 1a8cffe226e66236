"""The arguments of each subcommand."""

from pathlib import Path
from typing import Annotated, NoReturn

from typer import Argument, Option

from mflqr.commands.entry import new_app, one_blas_thread, run_app

app = new_app("Learn the feedback gains of a fleet of like devices while controlling it. Try `mflqr demo`.")

File = Annotated[Path, Argument(help="The problem file (TOML).", metavar="FILE")]
Folder = Annotated[Path, Argument(help="A run's folder.", metavar="DIR")]
LinkUrl = Annotated[str | None, Option("--link", help="Use this link, not the file's.", metavar="URL")]
Out = Annotated[Path | None, Option(help="The run's folder. Default: a new one under runs/.", metavar="DIR")]


@app.command()
def demo(
    seed: Annotated[int, Option(min=0, help="The seed of the plant and of the probes.")] = 0,
    out: Out = None,
) -> None:
    """Learn to control a simulated fleet, and compare with the optimum."""
    one_blas_thread()
    from mflqr.commands.demo import demo

    demo(seed, out)


@app.command()
def solve(
    file: File,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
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
) -> None:
    """Control a fleet and learn its gains, until SIGINT or SIGTERM."""
    one_blas_thread()
    from mflqr.commands.run import run

    run(file, link, out, ticks)


@app.command()
def clear(folder: Folder) -> None:
    """Clear a latched stop, so that the run may drive again."""
    from mflqr.commands.run import clear

    clear(folder)


def main() -> NoReturn:
    run_app(app, "mflqr")
