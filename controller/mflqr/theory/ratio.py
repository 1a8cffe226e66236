"""One gain's measured cost over another's."""

from dataclasses import dataclass
from math import exp, expm1, inf, sqrt

from mflqr.theory.figure import Figure, quantile


@dataclass(frozen=True)
class Ratio:
    """The logarithm of a ratio of costs, with its variance and Student's degrees of freedom."""

    logarithm: float = 0.0
    variance: float = 0.0
    freedom: float = inf

    @property
    def value(self) -> float:
        return exp(self.logarithm)

    @property
    def margin(self) -> float:
        """Half of the logarithm's 95% interval."""
        return quantile(0.025, self.freedom) * sqrt(self.variance)

    @property
    def saving(self) -> Figure:
        """The interval is not symmetric, and the error is its longer side."""
        return Figure(1 - self.value, self.value * expm1(min(self.margin, 50.0)))

    def __mul__(self, other: "Ratio") -> "Ratio":
        """Two independent ratios in a chain. The degrees of freedom are Welch's."""
        variance = self.variance + other.variance
        spread = self.variance**2 / self.freedom + other.variance**2 / other.freedom
        return Ratio(self.logarithm + other.logarithm, variance, variance**2 / spread if spread else inf)
