"""What the run has cost so far, against what the start alone would have cost."""

from mflqr.advisers.memory import Account
from mflqr.theory.ratio import Ratio

LEAST_SHARE = 0.02  # of the cost; if the start's is put lower than this, it is the small difference of two guesses


def learning_cost(account: Account) -> float | None:
    """As a multiple of the start's cost."""
    unlearned = account.unlearned
    return account.spent / unlearned if unlearned is not None and unlearned > LEAST_SHARE * account.spent else None


def book(account: Account, cost: float, under_the_accepted_gain: float | None, ratio: Ratio | None) -> None:
    """Some ticks had this cost, and would have had that under the accepted gain, which costs `ratio` of the start.

    What probes have added is booked as a cost of zero, in place of which the accepted gain would have had less.
    """
    account.spent += cost
    if under_the_accepted_gain is None or ratio is None or account.unlearned is None:
        account.unlearned = None
    else:
        account.unlearned += under_the_accepted_gain / ratio.value
