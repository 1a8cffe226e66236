"""What the server needs of a plant, and which one a problem file asks for."""

from typing import Protocol

from mflqr.errors import RunError
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.homes import Homes
from mflqr_sim.linear import LinearFleet
from mflqr_sim.microgrid import Microgrid
from mflqr_sim.settings import SimTable


class PlantEnded(RunError):
    """Raised by `step` when the plant has come to its own end. The simulator then ends well."""


class Plant(Protocol):
    """Any object with these two methods can be given to `serve`.

    It may also have `disturbances()` and `setpoints()`, which give a row for each agent as `states` does.
    """

    def states(self) -> Array:
        """One row of n states for each agent, in physical units."""

    def step(self, u: Array) -> Array | None:
        """Hold u, one row for each agent, for one period.

        Returns the input that was really applied, or None if the next state does not follow from
        the last, as after a reset.
        """


def built_in(problem: Problem, settings: SimTable) -> Plant:
    if settings.plant == "andes":
        from mflqr_sim.ieee14 import Ieee14

        return Ieee14(problem, settings)
    if settings.plant == "fmu":
        from mflqr_sim.fmu import FmuFleet

        return FmuFleet(problem, settings)
    if settings.plant == "homes":
        return Homes(problem, settings)
    if settings.plant == "feeder":
        from mflqr_sim.feeder import Feeder

        return Feeder(problem, settings)
    return Microgrid(problem, settings) if settings.plant == "microgrid" else LinearFleet(problem, settings)
