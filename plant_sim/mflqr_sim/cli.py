"""The `mflqr-sim` command."""

from pathlib import Path
from typing import Annotated, NoReturn

from typer import Argument, Option

from mflqr.commands.entry import new_app, one_blas_thread, run_app

app = new_app("Simulate the fleet of a problem file.")


@app.command()
def simulate(
    file: Annotated[Path, Argument(help="The problem file (TOML).", metavar="FILE")],
    link: Annotated[str | None, Option(help="Use this link, not the file's.", metavar="URL")] = None,
    seed: Annotated[int | None, Option(min=0, help="Overrides sim.seed.")] = None,
    noise: Annotated[float | None, Option(min=0, help="Overrides sim.noise.")] = None,
    ticks: Annotated[int | None, Option(min=1, help="End after this many ticks.")] = None,
    incumbent: Annotated[
        bool, Option("--incumbent", help="Drive the fleet itself, for a shadow run to watch.")
    ] = False,
    dither: Annotated[float | None, Option(min=0, help="The same, with dither of this standard deviation.")] = None,
    exit_on_stop: Annotated[bool, Option("--exit-on-stop", help="End when the controller lets go.")] = False,
    quiet: Annotated[bool, Option("--quiet", help="Print failures only.")] = False,
) -> None:
    """Simulate the fleet of a problem file, for a controller on the link, until SIGINT or SIGTERM."""
    one_blas_thread()
    import asyncio

    from mflqr.problem.problem import naming, read_problem
    from mflqr_sim.linear import LinearFleet
    from mflqr_sim.server import Server
    from mflqr_sim.settings import sim_settings

    problem = read_problem(file)
    with naming(file):
        own = problem.tables.sim.get("incumbent", {} if incumbent or dither is not None else None)
        if dither is not None and isinstance(own, dict):
            own = {**own, "dither": dither}
        settings = sim_settings(problem, seed=seed, noise=noise, incumbent=own)
        plant = LinearFleet(problem, settings)

    def tell(text: str) -> None:
        if not quiet:
            print(text, flush=True)

    async def serve() -> None:
        await Server(plant, problem, settings, link, tell, exit_on_stop).run(ticks)

    asyncio.run(serve())


def main() -> NoReturn:
    run_app(app, "mflqr-sim")
