"""What the learner believes of the fleet: its model, and the set of plausible plants around that."""

from dataclasses import replace

import numpy as np

from mflqr.design import step
from mflqr.design.kicks import Room
from mflqr.design.plausible import PlausibleSet
from mflqr.episode.jobs import Job, Knowledge
from mflqr.episode.readings import Readings
from mflqr.errors import AssumptionError
from mflqr.learning import grouping, motion
from mflqr.learning.noise import LearnedNoise
from mflqr.learning.posterior import Posterior
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup
from mflqr.theory.classes import FROM_ASIDE, blocks_of
from mflqr.theory.model import MEAN, Array
from mflqr.theory.pid import Pid


def posterior_of(setup: Setup, knowledge: Knowledge, sizes: tuple[int, ...], laws: tuple[Array, ...]) -> Posterior:
    """Of all classes that have agents and an estimate, with a state for each register that these laws read."""
    known = setup.known
    estimates = {group: each for group, each in knowledge.estimates.items() if sizes[group]}
    units = next(iter(estimates.values())).units
    return Posterior(
        estimates,
        sizes,
        units.known(known),
        setup.registers,
        setup.shared,
        laws,
        LearnedNoise.of(knowledge.noise_sums, known.n, known.n + known.m) if knowledge.noise_sums else None,
        knowledge.delay + knowledge.dead_time,
        setup.stores,
        motion.fitted(knowledge.setpoints, units.sizes[: known.n]) if knowledge.setpoints else (),
        _pid_signs(setup) if setup.learning.structure == "pid" else None,
    )


def believed(job: Job, knowledge: Knowledge) -> Posterior:
    """A class of odd devices takes part once its own data can certify a gain."""
    laws = (job.K, job.start, *([] if job.compared is None else [job.compared]))
    posterior = posterior_of(job.setup, knowledge, job.sizes, laws)
    estimates = {group: each for group, each in posterior.estimates.items() if _takes_part(job, posterior, group)}
    return replace(posterior, estimates=estimates)


def plausible_set(
    job: Job, knowledge: Knowledge, posterior: Posterior, in_use: Array, readings: Readings
) -> PlausibleSet:
    safety = job.setup.safety
    return PlausibleSet(
        posterior,
        posterior.working(job.start),
        in_use,
        safety.risk,
        safety.margins,
        readings.long_model if safety.margins else None,
        readings.without_loads if safety.margins else None,
        readings.to_be_held,
        _strengths(job, knowledge, posterior),
        _room(job.setup),
        start_works=_start_works(job) and posterior.shows_the_inputs,
    )


def _start_works(job: Job) -> bool:
    """Under noise that grows with the state, a loop can be mean-square unstable and seldom show it."""
    setup = job.setup
    can_hide = setup.known.noise.any() or setup.learning.learn_noise
    return setup.safety.margins is not None and not (setup.shadow or job.growing or can_hide)


def _pid_signs(setup: Setup) -> Array:
    """A PID keeps the start's pairing of inputs with states. With no start, each input reads each state."""
    Kp = Pid.of(setup.start[MEAN], setup.registers, setup.timing.period).Kp
    return np.sign(Kp) if Kp.any() else np.ones(Kp.shape)


def _takes_part(job: Job, posterior: Posterior, group: int) -> bool:
    in_use, start = (blocks_of(K, job.setup.known.m)[:, group] for K in (job.K, job.start))
    is_odd = job.classes.parents[group] == FROM_ASIDE and job.classes.names[group] not in job.setup.classes.names
    if not is_odd or group == job.largest_class or not np.allclose(in_use, start):
        return True
    alone = replace(posterior, estimates={group: posterior.estimates[group]})
    if alone.main.unexcited is not None:
        return False
    current = alone.working(job.K)
    plausible = PlausibleSet(alone, current, current, job.setup.safety.risk)
    try:
        return plausible.refusal(step.designed(plausible, step.optimum(alone, current)).law) is None
    except AssumptionError:
        return False


def _strengths(job: Job, knowledge: Knowledge, posterior: Posterior) -> Array | None:
    """Of each class's weakest and strongest device, if the devices measurably differ."""
    if knowledge.responses is None:
        return None
    labels = job.classes.of_agents(job.setup.agents)
    is_like = ~np.isin(np.arange(len(labels)), job.odd)
    groups = sorted(posterior.space.groups)
    found = np.hstack([grouping.extremes(knowledge.responses, is_like & (labels == group)) for group in groups])
    return None if (found == 1).all() else found


def _room(setup: Setup) -> Room | None:
    safety = setup.safety
    if safety.inputs is None and safety.rate is None:
        return None
    m = setup.known.m
    rates = np.full(m, np.inf) if safety.rate is None else np.atleast_2d(safety.rate).min(axis=0)
    return Room(_either_way(safety.inputs, m), rates, _either_way(safety.states, setup.known.n))


def _either_way(limits: Limits | None, signals: int) -> Array:
    """Half of the range, since a load may hold a signal anywhere in it. With one limit, the distance to that."""
    if limits is None:
        return np.full(signals, np.inf)
    half = (limits.high - limits.low) / 2
    nearest = np.minimum(np.abs(limits.low), np.abs(limits.high))
    return np.asarray(np.where(np.isinf(half) & (nearest > 0), nearest, half).min(axis=0))
