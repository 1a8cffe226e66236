"""The product with a part taken out, to show what that part is for."""

from contextlib import contextmanager
from unittest import mock

from mflqr.design import gate


@contextmanager
def gate_off():
    """The first candidate is applied as it comes. The product has no such setting."""

    def apply(plausible, candidate, room):
        is_stable = plausible.likeliest.under(candidate).holds[0]  # or there is nothing to watch it by
        return gate.Ruling(gate.Verdict.CERTIFIED if is_stable else gate.Verdict.UNSTABLE, "gate off", candidate)

    with mock.patch.object(gate, "rule", apply), mock.patch.object(gate, "is_dearer", return_value=False):
        yield
