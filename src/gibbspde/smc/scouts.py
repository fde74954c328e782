"""Local searches for the modes of the final posterior, which the particles may not have reached.

Each scout takes damped Newton steps on the loss of the linearised readings. For a sum of squares
that is the method of Levenberg and Marquardt; other losses need nothing but their values.
"""

from dataclasses import dataclass

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.particles import Particles
from gibbspde.smc.target import Readings
from gibbspde.tools.arrays import Array

MOST_STEPS, LONGEST_STEP, DIFFERENCE, CORRECTIONS = 100, 2.0, 1e-5, 6
DAMPINGS = np.array([0.1, 2])  # of a bold step and a cautious one, relative to the last
# Gains in log density below the first do not matter, nor do modes lower by the second.
SETTLED, HOPELESS = 0.1, 50
# A scout stops after so many steps in a row without a gain that matters.
PATIENCE = 6
# After a step that failed, the differences are so many times as narrow.
NARROWING = 4
# A scout's pace is its gain, this share of what Newton's method expects, or this of its last pace.
CREDITED, KEPT_PACE = 0.25, 0.8
# The least curvature: in unbounded coordinates, no prior is much wider than this implies.
FLATTEST = 0.05
ENTRIES_AT_ONCE = 2**21


def promising(particles: Particles, count: int, among: int = 1000, best: float = 1.0) -> Array:
    """The particles that are furthest from any better one: about one for each basin.

    It compares all pairs `among` so many of the share `best` of them.
    """
    rows = np.flatnonzero(np.isfinite(particles.losses))
    if best < 1:
        rows = rows[particles.losses[rows] <= np.quantile(particles.losses[rows], best)]
    rows = rows[:: -(-len(rows) // among) or 1]
    points = particles.points[rows[np.argsort(particles.losses[rows], kind="stable")]]
    # Sorting has put the copies of a particle side by side.
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))[: len(points)]]
    # Ranks are indifferent to scales and tails.
    ranks = np.argsort(np.argsort(points, axis=0, kind="stable"), axis=0).astype(np.float32)
    squares, nearest = (ranks * ranks).sum(axis=1), np.empty(len(points))
    for start in range(0, len(points), 128):
        part = slice(start, start + 128)
        distances = squares[: part.stop] - 2 * ranks[part] @ ranks[: part.stop].T
        distances[:, start:][~np.tri(len(distances), k=-1, dtype=bool)] = np.inf
        nearest[part] = distances.min(axis=1) + squares[part]
    return points[np.argsort(-nearest, kind="stable")[:count]]


@dataclass(frozen=True)
class Modes:
    """Where scouts ended, in the prior's unbounded coordinates."""

    centres: Array  # (K, M)
    roots: Array  # (K, M, M); root @ root.T is the inverse of the curvature
    log_masses: Array  # by Laplace's formula
    visitors: Array  # how many scouts ended at each

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, rows: Array | slice) -> "Modes":
        return Modes(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class Landscape:
    """The energy, weight · loss − log prior, in unbounded coordinates."""

    source: Readings
    prior: Prior
    weight: float

    def readings(self, free: Array) -> Array:
        points = self.prior.from_unbounded(free.reshape(-1, free.shape[-1]))[0]
        return self.source.explore(points).reshape(*free.shape[:-1], -1)

    def slopes(self, free: Array, readings: Array) -> Array:
        """Of the readings, (K, M, D)."""
        count, dimension = free.shape
        stencils = free[:, None] + DIFFERENCE * np.eye(1 + dimension, dimension, -1)
        points = self.prior.from_unbounded(stencils.reshape(-1, dimension))[0]
        points = points.reshape(count, -1, dimension)
        changes = self.source.explore_around(points[:, 0], readings, points[:, 1:])
        return np.where(np.isfinite(changes), changes / DIFFERENCE, 0)

    def energy(self, free: Array, readings: Array | None) -> Array:
        """Without readings, that of the prior alone."""
        points, log_jacobian = self.prior.from_unbounded(free.reshape(-1, free.shape[-1]))
        energy = -self.prior.log_density(points) - log_jacobian
        if readings is not None:
            energy += self.weight * self.source.losses(readings.reshape(len(points), -1), points)
        return np.where(np.isfinite(energy), energy, np.inf).reshape(free.shape[:-1])

    def expansion(
        self, free: Array, readings: Array, slopes: Array, stencils: Array
    ) -> tuple[Array, Array]:
        """The energy's rises (K, M) and second differences (K, M, M) along the stencils.

        A sum of squares has those of Gauss and Newton, and independent priors have no mixed ones.
        Other energies take a difference along each pair of stencils.
        """
        dimension = free.shape[1]
        identity, (i, j) = np.eye(dimension), np.triu_indices(dimension, 1)
        changes = None if self.prior.joints else self.source.scaled_changes(stencils @ slopes)
        if changes is None:
            pairs = np.vstack([identity, identity[i] + identity[j]]) @ stencils
            rises, bends = self.differences(free, readings, slopes, pairs)
            hessians = bends[:, :dimension, None] * identity
            mixed = (bends[:, dimension:] - bends[:, i] - bends[:, j]) / 2
            hessians[:, i, j] = hessians[:, j, i] = mixed
            return rises[:, :dimension], hessians
        widths = np.abs(stencils).max(axis=1, keepdims=True)
        up, down = (self.energy(free[:, None] + s * widths * identity, None) for s in (1, -1))
        bends = np.nan_to_num(up + down - 2 * self.energy(free, None)[:, None], posinf=0)
        shares = stencils / widths
        hessians = 2 * self.weight * changes @ changes.mT + shares * bends[:, None] @ shares.mT
        return self.differences(free, readings, slopes, stencils)[0], hessians

    def differences(
        self, free: Array, readings: Array, slopes: Array, steps: Array
    ) -> tuple[Array, Array]:
        """First and second differences of the energy of the linearised readings, along `steps`
        (K, n, M). Steps about as wide as the posterior see the curvature that kinks add up to."""
        steps = np.concatenate([0 * steps[:, :1], steps, -steps], axis=1)
        chunks = min(len(free), steps[..., 0].size * readings.shape[1] // ENTRIES_AT_ONCE + 1)
        values = np.vstack([
            self.energy(free[k, None] + steps[k], readings[k, None] + steps[k] @ slopes[k])
            for k in np.array_split(np.arange(len(free)), chunks)
        ])  # fmt: skip
        up, down = np.hsplit(values[:, 1:] - values[:, :1], 2)
        usable = np.isfinite(up + down)
        return np.where(usable, (up - down) / 2, 0), np.where(usable, up + down, 0)


@dataclass(frozen=True)
class Quadratic:
    """The energy around some scouts, from differences along the `stencils` (K, M, M)."""

    slopes: Array  # of the readings
    stencils: Array
    to_axes: Array  # turns rises along the stencils into gradients along the principal axes
    gradients: Array  # (K, 1, M)


class Scouts:
    """Each has a position, and the principal axes and curvatures of the energy there."""

    def __init__(self, landscape: Landscape, starts: Array) -> None:
        self.landscape, self.free = landscape, landscape.prior.to_unbounded(starts)
        self.readings = landscape.readings(self.free)
        self.energy, (count, dimension) = landscape.energy(self.free, self.readings), starts.shape
        self.axes = np.tile(np.eye(dimension), (count, 1, 1))
        self.curvatures = np.full(starts.shape, 1e4)  # so that the first differences are narrow
        self.gains, self.damping = np.full(count, 1.0 + SETTLED), np.full(count, np.nan)
        self.kept, self.visitors = np.isfinite(self.energy), np.ones(count, dtype=int)

    def step(self, rows: Array) -> tuple[Array, Array]:
        """Move the scouts `rows`. Returns what each gained, and what Newton's method still expects.

        Each tries −gradient / (curvature + damping) with two dampings, and keeps the better.
        """
        local = self._measure(rows)
        first = np.abs(local.gradients).max(axis=(1, 2)) / 10 + 1e-3
        damping = np.where(np.isnan(self.damping[rows]), first, self.damping[rows])
        dampings = damping[:, None] * DAMPINGS
        stiffness = self.curvatures[rows, None] + dampings[..., None]
        trials = self.free[rows, None] + _limited(-local.gradients / stiffness @ self.axes[rows].mT)
        readings = self.landscape.readings(trials)
        energies = self.landscape.energy(trials, readings)
        to_beat = np.minimum(energies[:, 1], self.energy[rows])
        bold = trials[:, 0], readings[:, 0], energies[:, 0]
        self._back_to_ridge(rows, local, stiffness[:, 0], to_beat, *bold)

        best = np.arange(len(rows)), energies.argmin(axis=1)
        gain = self.energy[rows] - energies[best]
        better = gain > 0
        for state, trial in (self.free, trials), (self.readings, readings), (self.energy, energies):
            state[rows[better]] = trial[best][better]
        self.damping[rows] = np.where(better, dampings[best], 10 * dampings[:, -1])
        expected = (local.gradients[:, 0] ** 2 / self.curvatures[rows]).sum(axis=1) / 2
        # After a large gain the differences were wide, and not yet the mode's: the scout goes on.
        expected += np.where(self.gains[rows] > 1, 1, 0)
        self.gains[rows] = np.where(better, gain, self.gains[rows] / NARROWING**2)
        return gain, expected

    def _measure(self, rows: Array) -> Quadratic:
        """Renew the axes and curvatures, by differences along the old axes.

        These span about the last gain, so they smooth over kinks that are far from the mode.
        """
        free, readings, axes = self.free[rows], self.readings[rows], self.axes[rows]
        slopes = self.landscape.slopes(free, readings)
        widths = np.sqrt(np.maximum(self.gains[rows, None], 1) / self.curvatures[rows])
        widths = np.clip(widths, 1e-13, 0.5)
        stencils, inverses = widths[..., None] * axes.mT, axes / widths[:, None]
        rises, hessians = self.landscape.expansion(free, readings, slopes, stencils)
        hessians = np.nan_to_num(inverses @ hessians @ inverses.mT, posinf=0, neginf=0)
        values, self.axes[rows] = np.linalg.eigh(hessians)
        self.curvatures[rows] = np.maximum(np.abs(values), FLATTEST)
        to_axes = inverses.mT @ self.axes[rows]
        return Quadratic(slopes, stencils, to_axes, rises[:, None] @ to_axes)

    def _back_to_ridge(
        self,
        rows: Array,
        local: Quadratic,
        stiffness: Array,
        to_beat: Array,
        trials: Array,
        readings: Array,
        energies: Array,
    ) -> None:
        """A straight step leaves a curved ridge, so Newton steps along the stiff axes lead the
        `trials` back, in place. One is given up once another such step would not beat the mark."""
        landscape, curvatures, axes = self.landscape, self.curvatures[rows], self.axes[rows]
        # This damping lies midway between the stiffest axis and the softest, and so holds the soft.
        damped = curvatures + np.sqrt(curvatures.max(axis=1) * stiffness.min(axis=1))[:, None]
        off = np.flatnonzero(energies > to_beat)
        for _ in range(CORRECTIONS):
            if len(off := off[np.isfinite(energies[off])]) == 0:
                break
            rises, _ = landscape.differences(
                trials[off], readings[off], local.slopes[off], local.stencils[off]
            )
            gradients = rises[:, None] @ local.to_axes[off]
            trials[off] -= _limited(gradients / damped[off, None] @ axes[off].mT)[:, 0]
            before, readings[off] = energies[off], landscape.readings(trials[off])
            energies[off] = landscape.energy(trials[off], readings[off])
            excess = energies[off] - to_beat[off]
            off = off[(excess > 0) & (before - energies[off] > excess)]

    def merge(self) -> None:
        """Retire each scout within √M standard deviations of a better one, and M of its energy."""
        order = np.flatnonzero(self.kept)[np.argsort(self.energy[self.kept], kind="stable")]
        whitening = self.axes[order] * np.sqrt(self.curvatures[order])[:, None]
        offsets = (self.free[order] - self.free[order, None]) @ whitening
        close = (offsets * offsets).sum(axis=2) < self.free.shape[1]
        alike = self.energy[order] - self.energy[order, None] < self.free.shape[1]
        close = np.triu(close & close.T & alike, 1)
        for worse in np.flatnonzero(close.any(axis=0))[::-1]:
            self.visitors[order[close[:, worse].argmax()]] += self.visitors[order[worse]]
            self.kept[order[worse]] = False


def _limited(moves: Array) -> Array:
    lengths = np.linalg.norm(moves, axis=-1, keepdims=True)
    return np.nan_to_num(moves / np.maximum(1, lengths / LONGEST_STEP))


def find_modes(landscape: Landscape, starts: Array) -> Modes:
    """The distinct ends, heaviest first. A scout that gave up or ran out of steps is at no optimum."""
    with np.errstate(all="ignore"):
        scouts = Scouts(landscape, starts)
        idle, pace = np.zeros(len(starts), dtype=int), np.zeros(len(starts))
        for _ in range(MOST_STEPS):
            if len(rows := np.flatnonzero(scouts.kept & (idle < PATIENCE))) == 0:
                break
            gain, expected = scouts.step(rows)
            idle[rows] = np.where(gain < SETTLED, idle[rows] + 1, 0)
            idle[rows[expected < SETTLED]] = PATIENCE
            # A scout that could not catch up with the best, at its pace so far, gives up.
            pace[rows] = np.maximum(np.maximum(gain, CREDITED * expected), KEPT_PACE * pace[rows])
            idle[scouts.energy - scouts.energy.min() > HOPELESS + MOST_STEPS * pace] = PATIENCE
            scouts.merge()
        log_masses = np.log(2 * np.pi / scouts.curvatures).sum(axis=1) / 2 - scouts.energy
    roots = scouts.axes / np.sqrt(scouts.curvatures)[:, None]
    modes = Modes(scouts.free, roots, log_masses, scouts.visitors)[scouts.kept]
    return modes[np.argsort(-modes.log_masses, kind="stable")]
