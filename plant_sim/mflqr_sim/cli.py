"""The `mflqr-sim` command."""

from pathlib import Path
from typing import Annotated, NoReturn

from typer import Option

from mflqr.commands.cli import File, LinkUrl
from mflqr.commands.entry import new_app, one_blas_thread, run_app, say
from mflqr.errors import require

app = new_app("Simulate the fleet of a problem file.")


@app.command()
def simulate(
    file: File,
    link: LinkUrl = None,
    gateway: Annotated[
        list[str] | None, Option(help="The agents from FIRST on connect to this gateway.", metavar="FIRST=URL")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Overrides sim.seed.")] = None,
    noise: Annotated[float | None, Option(min=0, help="Overrides sim.noise.")] = None,
    ticks: Annotated[int | None, Option(min=1, help="End after this many ticks.")] = None,
    incumbent: Annotated[
        bool, Option("--incumbent", help="Drive the fleet itself, for a shadow run to watch.")
    ] = False,
    dither: Annotated[float | None, Option(min=0, help="The same, with dither of this standard deviation.")] = None,
    sunspec: Annotated[
        int | None, Option(min=0, max=65535, help="Serve the microgrid as SunSpec devices on this port.")
    ] = None,
    measure: Annotated[
        Path | None, Option(help="Measure this run's first and last gains, with no link.", metavar="DIR")
    ] = None,
    pace: Annotated[float | None, Option(help="Overrides sim.pace.")] = None,
    exit_on_stop: Annotated[bool, Option("--exit-on-stop", help="End when the controller lets go.")] = False,
    quiet: Annotated[bool, Option("--quiet", help="Print failures only.")] = False,
) -> None:
    """Simulate the fleet of a problem file, for a controller on the link, until SIGINT or SIGTERM."""
    one_blas_thread()
    from mflqr.problem.problem import naming, read_problem
    from mflqr_sim.plant import built_in
    from mflqr_sim.routes import routes
    from mflqr_sim.server import run_plant
    from mflqr_sim.settings import sim_settings

    problem = read_problem(file)
    with naming(file):
        own = problem.tables.sim.get("incumbent", {} if incumbent or dither is not None else None)
        if dither is not None and isinstance(own, dict):
            own = {**own, "dither": dither}
        settings = sim_settings(problem, seed=seed, noise=noise, incumbent=own, pace=pace)
        plant = built_in(problem, settings)
    tell = (lambda text: None) if quiet else say
    if measure is not None:
        from mflqr_sim.trial import compare

        compare(problem, settings, measure, ticks, say)
        return
    if sunspec is None:
        run_plant(
            plant,
            problem,
            settings,
            routes(link or problem.tables.link.url, gateway or [], problem.setup.agents),
            tell,
            exit_on_stop,
            ticks,
        )
        return
    require("pymodbus", "sunspec")
    from mflqr_sim.inverters import serve_inverters

    serve_inverters(plant, problem, sunspec, tell)


def main() -> NoReturn:
    run_app(app, "mflqr-sim")
