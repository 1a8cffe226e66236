"""What the journal can say of a gain, a device or an order."""

from dataclasses import dataclass
from enum import StrEnum

from mflqr.theory.model import Array


class Verdict(StrEnum):
    START = "start"
    CERTIFIED = "certified"
    FALLBACK = "fallback"
    PROVEN = "proven"
    IN_DOUBT = "in doubt"
    REVERTED = "reverted"
    ROLLED_BACK = "rolled back"
    ORDERED = "ordered"
    RECOVERED = "recovered"
    WITHDRAWN = "withdrawn"
    SET_ASIDE = "set aside"
    TAKEN_BACK = "taken back"
    REGROUPED = "regrouped"
    TOO_LITTLE_EXCITATION = "too little excitation"
    UNCERTAIN = "uncertain"
    UNSTABLE = "unstable"
    POOR_FIT = "poor fit"
    POSTPONED = "postponed"
    COSTLIER = "costlier"
    NOISE_CONTRADICTED = "noise contradicted"


@dataclass(frozen=True, eq=False)
class Ruling:
    verdict: Verdict
    reason: str
    K: Array  # the gain that passed, or the candidate that did not
