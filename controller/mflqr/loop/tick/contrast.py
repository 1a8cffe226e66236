"""What the learner is shown of a fleet whose mean is planned.

A dispatch may pin the mean, and then nothing can be learned from it. So a contrast stands in for it: half the
difference between the means of two halves of the fleet. Devices that do not act on each other move it just as they move
their mean, and it is free of all that they have in common. The common probe moves the halves apart, so its sum is 0.
"""

import numpy as np

from mflqr.kernel.probes import halves
from mflqr.kernel.view import View
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, column_mean


def with_a_contrast(last: View, u: Array, view: View, classes: Classes) -> tuple[View, Array, View]:
    """The step from the `last` tick to this one, with each class's contrast in place of its mean."""
    parts = [last.x, u, view.x, *(each for each in (last.d, last.r) if each is not None)]
    rows = np.hstack(parts)
    rows -= rows[0].copy()  # so that a signal which all have in common leaves no rounding behind
    own = slice(None) if classes.labels is None else classes.labels
    rows -= classes.means(rows, last.counted)[own]
    rows += classes.means(rows * halves(len(rows)), last.counted)[own]
    x, u, x_next, *others = np.split(rows, np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1)
    d, r = (None if each is None else others.pop(0) for each in (last.d, last.r))
    mean = column_mean(x if last.counted is None else x[last.counted])
    return last._replace(x=x, mean=mean, d=d, r=r), u, view._replace(x=x_next)
