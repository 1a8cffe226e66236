"""The belief: draws of the plants that could have made the record, each with the disturbances that it would have met.

    record ─▶ series ─▶ sweeps of the regression ─▶ draws of each equation ─▶ spectra of what they leave

It is a function of the record alone, so it is never stored. Every question is a computation on these draws: the law,
its margins, the price of a probe, a device's likeness and a plan's model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.identify import direction, sampling, series, spectra
from mflqr.identify.equation import Chain, Equation, Load, Response
from mflqr.identify.layout import Layout
from mflqr.identify.noise import LearnedNoise
from mflqr.identify.record import Record, widened
from mflqr.identify.samples import Samples
from mflqr.identify.sampling import Sampled, Sweep
from mflqr.identify.series import Series
from mflqr.identify.spectra import Grid, Periodogram
from mflqr.settings.setup import Setup
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, Numbers
from mflqr.theory.units import Units

SWEEPS, DRAWS = 12, 24  # and draws in each sweep
LARGE, FEWER_SWEEPS = 12, 4  # states and inputs of the fleet's model, from which fewer sweeps must do
POINTS, FEWER_POINTS = 128, 32  # of the grid's even part: for one state and one input, and the fewest for more
SPARE_TICKS = 4  # beyond one for each of a class's signals, without which there is no model


@dataclass(frozen=True, eq=False)
class Draws:
    """Plants that share their hypotheses."""

    equations: tuple[Equation, ...]
    sources: Response  # (halves, frequencies, signals, sources): a root of the spectrum. The rows of x hold w
    late: int = 0  # ticks from a command to the input that acts

    def __len__(self) -> int:
        return len(self.equations[0].theta)

    @property
    def is_of_first_order(self) -> bool:
        return all(each.is_of_first_order for each in self.equations)

    def at(self, draws: Mask | Numbers | slice) -> "Draws":
        return replace(self, equations=tuple(each.at(draws) for each in self.equations))

    def widened(self, draws: slice, factor: float) -> "Draws":
        """These draws, so many times as far from the first, which is their mean."""
        thetas = (each.theta[:1] + factor * (each.theta[draws] - each.theta[:1]) for each in self.equations)
        return replace(
            self,
            equations=tuple(replace(each, theta=theta) for each, theta in zip(self.equations, thetas, strict=True)),
        )


@dataclass(frozen=True, eq=False)
class Belief:
    """In working units."""

    layout: Layout
    grid: Grid
    record: Record
    likeliest: Draws  # under the likeliest hypotheses. The first draw of each `Draws` is their mean
    sweeps: tuple[Draws, ...]
    put_in: Mask  # (halves, inputs): the effect shows on what was put in, and not only on feedback
    input_energy: Array  # (halves, frequencies, inputs): each one's spectrum, times the samples that it rests on
    noise: LearnedNoise | None = None  # the layout then has its likeliest matrices
    has_changed: bool = False  # earlier ticks count for less

    @cached_property
    def centre(self) -> Draws:
        """The one model that stands for the plant."""
        return self.likeliest.at(slice(1))

    @property
    def is_large(self) -> bool:
        return self.layout.n + self.layout.m >= LARGE

    @property
    def is_of_first_order(self) -> bool:
        return self.likeliest.is_of_first_order

    @cached_property
    def samples(self) -> Samples:
        """Of the largest class."""
        return Samples.of(self.record, self.layout, self.centre.equations)


def believed(
    record: Record, setup: Setup, sizes: tuple[int, ...], lateness: tuple[int, ...] = (0,), is_rough: bool = False
) -> Belief | None:
    """None while the largest class has too few ticks. Any other such class is left out.

    `sizes` counts each class's agents. The sweeps take turns with each `lateness`, in ticks beyond the declared
    delay, and the likeliest plant has the first. A belief that `is_rough` has fewer sweeps: it can price probes, and
    certifies nothing.
    """
    registers = setup.registers
    units = _units(record, registers.signals)
    record = widened(record.scaled(units.sizes), record.valid.shape[1], len(sizes))
    heard = [(record.valid & (record.labels == group)).sum(axis=1) for group in range(len(sizes))]
    is_known = [
        (each >= min(size, 2)).sum() > registers.signals + SPARE_TICKS for each, size in zip(heard, sizes, strict=True)
    ]
    if not (is_known[int(np.argmax(sizes))] and any(sizes)):
        return None
    known = units.known(setup.known)
    sizes = tuple(size * bool(each) for size, each in zip(sizes, is_known, strict=True))
    layout = Layout(registers, sizes, _shared(record, setup), setup.stores, units, known)
    rng = np.random.default_rng([setup.learning.seed, 1, record.ticks])
    noise = None
    if setup.learning.learn_noise:  # from the residuals of a first fit, which knows of no such noise
        layout = replace(layout, known=replace(known, noise=known.noise[:0], owners=None))
        for _ in range(2):
            first = _Sampler(record, layout, 0, setup.shadow, rng).belief(lateness, False)
            if (noise := LearnedNoise.of(first.samples, layout.known, rng)) is not None:
                layout = replace(layout, known=replace(layout.known, noise=noise.channels()))
    sweeps = FEWER_SWEEPS if is_rough or layout.n + layout.m >= LARGE else SWEEPS
    sampler = _Sampler(record, layout, sweeps, setup.shadow, rng)
    return replace(sampler.belief(lateness, not setup.learning.learn_noise), noise=noise)


def _units(record: Record, signals: int) -> Units:
    """Each signal's median RMS, over the ticks on which it is not zero."""
    squares = (record.signals[..., :signals] ** 2 * record.valid[..., None]).sum(axis=1)
    squares[:, : record.n] += (record.x_next**2 * record.valid[..., None]).sum(axis=1)
    squares /= np.maximum(record.valid.sum(axis=1, keepdims=True), 1)
    return Units.near(np.sqrt([np.median(each[each > 0]) if each.any() else 1.0 for each in squares.T]), record.n)


def _shared(record: Record, setup: Setup) -> tuple[int, ...]:
    """The states that were declared so, and those in which no two agents have ever differed."""
    x, valid = record.signals[..., : record.n], record.valid[..., None]
    if not (record.valid.sum(axis=1) > 1).any():
        return setup.shared
    spread = (x.max(axis=1, where=valid, initial=-np.inf) - x.min(axis=1, where=valid, initial=np.inf)).max(axis=0)
    is_same = (spread <= 1e-10 * np.abs(x * valid).max(axis=(0, 1))) & (x * valid).any(axis=(0, 1))
    return tuple(sorted({*setup.shared, *np.flatnonzero(is_same).tolist()}))


def resolution(record: Record) -> Array:
    """The step in which each state is read, or 0. A coarse sensor shows by readings that often repeat exactly."""
    steps = np.abs(record.x_next - record.signals[..., : record.n])[record.valid]
    is_still = steps <= 1e-9 * steps.max(axis=0, initial=0.0)
    least = steps.min(axis=0, where=~is_still, initial=np.inf)
    return np.asarray(np.where((is_still.mean(axis=0) > 0.1) & np.isfinite(least), least, 0.0))


class _Sampler:
    def __init__(self, record: Record, layout: Layout, sweeps: int, is_watched: bool, rng: np.random.Generator) -> None:
        """A plant that `is_watched` was driven by another controller before the record began."""
        self._is_watched = is_watched
        self._record, self._layout, self._rng, self._count = record, layout, rng, sweeps
        self._quantisation = resolution(record) ** 2 / 12
        of_means = series.means(record, layout)
        self._found = {(group, MEAN): self._sampled(of_means[group], group, MEAN) for group in layout.groups}
        for group in layout.groups:
            if layout.states_of(group, DEVIATION):
                own = sampling.thinned(series.deviations(record, layout, group))
                self._found[group, DEVIATION] = self._sampled(own, group, DEVIATION)
        grid = Grid.of(max(POINTS * 2 // max(layout.n + layout.m, 2) // 8 * 8, FEWER_POINTS), bool(layout.stores))
        self._grid = grid.resolving(each.likeliest.equation for each in self._found.values())
        self._periodograms = {
            rows: Periodogram(self._grid, rows) for rows in {len(each.kept) for each in self._found.values()}
        }

    def belief(self, lateness: tuple[int, ...], by_direction: bool) -> Belief:
        sweeps = [
            {key: [each.likeliest, *each.sweeps][at] for key, each in self._found.items()}
            for at in range(1 + self._count)
        ]
        draws = [Draws(tuple(each.equation for each in sweep.values()), self._sources(sweep)) for sweep in sweeps]
        put_in = np.zeros((2, self._layout.inputs.stop), dtype=bool)
        for (_, half), found in self._found.items():
            put_in[half, found.shown] = True
        if by_direction and self._has_a_direction(draws[0]):
            draws, put_in[:] = self._along_the_noise(draws), True  # that test is blind to the clean directions
        declared, inputs = self._layout.registers.delay, self._layout.inputs
        for at, each in enumerate(draws):
            late = lateness[at % len(lateness)]
            sooner = tuple(equation.later(inputs, min(late, 0)) for equation in each.equations)
            draws[at] = replace(each, equations=sooner, late=declared + max(late, 0))
        has_changed = any(each.kept.min() < 1 for each in self._found.values())
        return Belief(
            self._layout,
            self._grid,
            self._record,
            draws[0],
            tuple(draws[1:]),
            put_in[self._layout.halves, inputs],
            self._input_energy(),
            has_changed=has_changed,
        )

    def _input_energy(self) -> Array:
        layout = self._layout
        energy = np.zeros((2, len(self._grid), layout.inputs.stop))
        for (group, half), found in self._found.items():
            shares = found.likeliest.shares * found.series.worth
            for place in layout.inputs_of(group):
                energy[half, :, place] = spectra.energy(self._grid, found.series.signals[place], shares)
        return energy[layout.halves][..., layout.inputs]

    def _sampled(self, data: Series, group: int, half: int) -> Sampled:
        record, layout = self._record, self._layout
        if not data.valid.any():
            raise ValueError("no two ticks of a class follow each other")
        if self._is_watched:
            data = data.with_an_unknown_past(layout.inputs_of(group))
        suspected = int(np.searchsorted(record.stamps[data.sources, 0], record.changed)) * bool(record.changed)
        floor = self._quantisation / (layout.sizes[group] if half == MEAN else 1)
        declared = self._multiplicative(data, group, layout.known.of_class(group))
        return sampling.sampled(
            data, layout, (group, half), (self._count, DRAWS), declared, floor, suspected, self._rng
        )

    def _multiplicative(self, data: Series, group: int, known: Known) -> Array | None:
        """Its variance on each row, summed over the states."""
        if not known.noise.any():
            return None
        record, width = self._record, known.n + known.m
        gains = direction.noise_gains(
            known, record.signals[..., :width], Samples.fleet_means(record, self._layout)[:, :width]
        )
        is_heard = record.valid & (record.labels == group)
        own = (gains**2).sum(axis=(2, 3)) * is_heard
        usual = (own.sum(axis=1) / np.maximum(is_heard.sum(axis=1), 1))[data.sources, None]
        if data.columns is None:
            return np.asarray(usual / self._layout.sizes[group])
        return np.asarray((2 * data.worth - 1) * own[data.sources[:, None], data.columns] + (1 - data.worth) * usual)

    def _sources(self, sweep: dict[tuple[int, int], Sweep]) -> Response:
        """The means of all classes may move together. The deviations of one class are independent of all else."""
        layout = self._layout
        moved = [
            place
            for place in range(layout.inputs.stop, layout.one)
            if any(each.series.signals.get(place, np.zeros(1)).any() for each in self._found.values())
        ]
        columns = {place: column for column, place in enumerate([*range(layout.n), *moved])}
        sources = np.zeros((2, len(self._grid), layout.one + 1, len(columns)), dtype=complex)
        together = [[(group, MEAN) for group in layout.groups], *([key] for key in sweep if key[1] == DEVIATION)]
        for keys in together:
            (group, half), data = keys[0], self._found[keys[0]].series
            shares = sweep[keys[0]].shares
            count = max(float(shares.sum()), 1e-9)
            places = [state for key in keys for state in sweep[key].equation.states]
            colours = [sweep[key].equation.load for key in keys for _ in sweep[key].equation.states]
            white = [sweep[key].innovations * np.sqrt(count / max(sweep[key].shares.sum(), 1e-9)) for key in keys]
            measured = [place for place in moved if place in data.signals]
            variances = []
            for place in measured:
                values = data.signals[place]
                level = (values * shares).sum() / count * (half == MEAN)
                sources[half, 0, place, 0] = level
                part, colour = spectra.whitened(values - level)
                white.append((part * np.sqrt(shares))[..., None])
                colours.append(colour)
                variances.append(((values - level) ** 2 * shares).sum() / count)
            root = self._periodograms[len(shares)].root(np.concatenate(white, axis=-1), count, colours)
            found = self._grid.widths @ (np.abs(root[:, len(places) :]) ** 2).sum(axis=-1)
            root[:, len(places) :] *= np.sqrt(np.array(variances) / (found + 1e-300))[:, None]
            size = 1.0 if half == MEAN else np.sqrt((1 - 1 / layout.sizes[group]) / data.worth)
            rows = np.array(places + measured)
            sources[half, 1:, rows[:, None], [columns[place] for place in rows]] = size * root[1:].transpose(1, 2, 0)
        sources[MEAN, 0, layout.one, 0] = 1.0
        return sources[layout.halves]

    def _has_a_direction(self, likeliest: Draws) -> bool:
        layout = self._layout
        is_the_papers = len(layout.sizes) == 1 and not (layout.shared or layout.stores)
        is_small = layout.n * layout.registers.signals <= direction.MOST_UNKNOWNS
        return bool(layout.known.noise.any()) and is_the_papers and is_small and likeliest.is_of_first_order

    def _along_the_noise(self, draws: list[Draws]) -> list[Draws]:
        """The same sweeps, from the weighting by direction. It also separates the additive noise, which is white."""
        layout, rng = self._layout, self._rng
        by_half = {each.half: each for each in draws[0].equations}
        signals = list(range(layout.registers.signals))
        places = [signals, signals + [layout.one] * any(chain.signal == layout.one for chain in by_half[MEAN].chains)]
        thetas: list[Array] = [np.zeros((layout.n, len(each))) for each in places]
        for half, equation in by_half.items():
            thetas[half][:, [places[half].index(chain.signal) for chain in equation.chains]] = equation.theta[0]
        kept = np.ones(len(self._record))
        for each in self._found.values():
            np.minimum.at(kept, each.series.sources, each.kept[:, 0])
        fit = direction.Directed(self._record, layout.known, thetas, kept)
        known = replace(layout.known, agents=layout.sizes[0])

        def again(old: Draws, is_drawn: bool) -> Draws:
            drawn = fit.draws(DRAWS, rng if is_drawn else None, rng)
            equations = tuple(
                replace(
                    each,
                    chains=tuple(map(Chain, places[half])),
                    theta=drawn[half],
                    load=Load(),
                )
                for half, each in by_half.items()
            )
            additive = known.disturbance(
                *(each.drawn(rng) if is_drawn else each.covariance for each in (fit.own, fit.common))
            )
            sources = old.sources.copy()
            sources[:, 1:, : layout.n] = 0.0
            sources[:, 1:, : layout.n, : layout.n] = spectra.square_root(additive[layout.halves])[:, None]
            return Draws(equations, sources)

        return [again(each, at > 0) for at, each in enumerate(draws)]
