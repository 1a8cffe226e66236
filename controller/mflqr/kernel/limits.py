"""The last step before the wire. Every input passes here, whichever law or probe asked for it."""

from mflqr.settings.safety import Safety
from mflqr.theory.model import Array


def within_limits(asked: Array, last: Array, safety: Safety) -> Array:
    """For the whole fleet at once. Each step overrules those before it, so the range wins over the rate."""
    sent = asked
    if safety.rate is not None:
        sent = sent.clip(last - safety.rate, last + safety.rate)
    if safety.inputs is not None:
        sent = safety.inputs.clip(sent)
    return sent
