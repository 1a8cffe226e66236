"""What `mflqr paper` runs. The controller's own package never imports a simulator."""

from pathlib import Path

from mflqr.commands.entry import new_app, one_blas_thread, run_app
from mflqr.errors import RunError

app = new_app("Repeat the example of the paper.")


@app.command()
def paper(out: Path, episodes: int, seed: int) -> None:
    one_blas_thread()
    from mflqr.commands.terminal import new_console
    from mflqr_sim.paper.experiment import repeated
    from mflqr_sim.paper.showing import draw_figure, show_table

    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise RunError(f"{out}: the figure's name must end in .png, .pdf or .svg")
    if out.exists():
        raise RunError(f"{out}: file exists; give another --out")
    if not out.parent.is_dir():
        raise RunError(f"{out.parent}: there is no such folder")
    console = new_console()
    found = repeated(episodes, seed)
    show_table(console, found)
    draw_figure(found, out)
    console.print(f"\nThe figure is {out}")


run_app(app, "mflqr")
