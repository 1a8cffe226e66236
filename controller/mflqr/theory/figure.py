"""A stated figure with its error bar."""

from dataclasses import dataclass

from scipy.special import stdtrit


@dataclass(frozen=True)
class Figure:
    """A value and the half-width of its 95% interval. Either is infinite when the data cannot bound it."""

    value: float
    error: float


def quantile(risk: float, freedom: float) -> float:
    """The error, in standard errors, that is exceeded with probability `risk`."""
    return float(-stdtrit(freedom, risk))
