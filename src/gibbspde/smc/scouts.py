"""Local searches for the modes of the final posterior, which the particles may not have reached.

Each scout takes damped Newton steps on the loss of the linearised readings. For a sum of squares
that is the method of Levenberg and Marquardt; other losses need nothing but their values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.particles import Particles
from gibbspde.smc.target import Target
from gibbspde.tools.arrays import Array

MOST_STEPS, LONGEST_STEP, DIFFERENCE, CORRECTIONS = 100, 2.0, 1e-5, 6
DAMPINGS = np.array([0.1, 2])  # of a bold step and a cautious one, relative to the last
# Gains in log density below the first do not matter, nor do modes lower by the second.
SETTLED, HOPELESS = 0.1, 50
ENTRIES_AT_ONCE = 2**21


def promising(particles: Particles, among: int, count: int, best: float = 1.0) -> Array:
    """The particles that are furthest from any better one: about one for each basin.

    It looks `among` so many of the share `best` of them.
    """
    rows = np.flatnonzero(np.isfinite(particles.losses))
    if best < 1:
        rows = rows[particles.losses[rows] <= np.quantile(particles.losses[rows], best)]
    rows = rows[:: -(-len(rows) // among) or 1]
    points = particles.points[rows[np.argsort(particles.losses[rows], kind="stable")]]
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
    """Optima in the prior's unbounded coordinates."""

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

    target: Target
    prior: Prior
    weight: float

    def readings(self, free: Array) -> Array:
        points = self.prior.from_unbounded(free.reshape(-1, free.shape[-1]))[0]
        return self.target.explore(points).reshape(*free.shape[:-1], -1)

    def slopes(self, free: Array, readings: Array) -> Array:
        """Of the readings, (K, M, D)."""
        count, dimension = free.shape
        stencils = free[:, None] + DIFFERENCE * np.eye(1 + dimension, dimension, -1)
        points = self.prior.from_unbounded(stencils.reshape(-1, dimension))[0]
        points = points.reshape(count, -1, dimension)
        changes = self.target.explore_around(points[:, 0], readings, points[:, 1:])
        return np.where(np.isfinite(changes), changes / DIFFERENCE, 0)

    def energy(self, free: Array, readings: Array) -> Array:
        points, log_jacobian = self.prior.from_unbounded(free.reshape(-1, free.shape[-1]))
        losses = self.target.losses(readings.reshape(len(points), -1), points)
        energy = self.weight * losses - self.prior.log_density(points) - log_jacobian
        return np.where(np.isfinite(energy), energy, np.inf).reshape(free.shape[:-1])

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


class Scouts:
    """Each has a position, and the principal axes and curvatures of the energy there."""

    def __init__(self, landscape: Landscape, starts: Array) -> None:
        self.landscape, self.free = landscape, landscape.prior.to_unbounded(starts)
        self.readings = landscape.readings(self.free)
        self.energy, (count, dimension) = landscape.energy(self.free, self.readings), starts.shape
        self.axes = np.tile(np.eye(dimension), (count, 1, 1))
        self.curvatures = np.full(starts.shape, 1e4)
        self.gains, self.damping = np.full(count, 1.0 + SETTLED), np.full(count, np.nan)
        self.kept, self.visitors = np.isfinite(self.energy), np.ones(count, dtype=int)

    def step(self, rows: Array) -> tuple[Array, Array]:
        """Move the scouts `rows`. Returns what each gained, and what Newton's method still expects."""
        landscape, free, readings = self.landscape, self.free[rows], self.readings[rows]
        identity, (i, j) = np.eye(free.shape[1]), np.triu_indices(free.shape[1], 1)
        slopes = landscape.slopes(free, readings)
        widths = np.sqrt(np.maximum(self.gains[rows, None], 1) / self.curvatures[rows])
        widths = np.clip(widths, 1e-13, 0.5)
        stencils, duals = widths[..., None] * self.axes[rows].mT, self.axes[rows] / widths[:, None]
        pairs = np.vstack([identity, identity[i] + identity[j]]) @ stencils
        rises, bends = landscape.differences(free, readings, slopes, pairs)
        hessians = bends[:, : len(identity), None] * identity
        hessians[:, i, j] = hessians[:, j, i] = (
            bends[:, len(identity) :] - bends[:, i] - bends[:, j]
        ) / 2
        values, axes = np.linalg.eigh(
            np.nan_to_num(duals @ hessians @ duals.mT, posinf=0, neginf=0)
        )
        curvatures = np.maximum(np.abs(values), 0.05)
        self.axes[rows], self.curvatures[rows] = axes, curvatures
        rises, turned = rises[:, None, : len(identity)], duals.mT @ axes
        gradients = rises @ turned
        damping = np.where(
            np.isnan(self.damping[rows]),
            np.abs(gradients).max(axis=(1, 2)) / 10 + 1e-3,
            self.damping[rows],
        )
        dampings = damping[:, None] * DAMPINGS
        stiffness = curvatures[:, None] + dampings[..., None]
        moves = _limited(-gradients / stiffness @ axes.mT)
        trials = free[:, None] + moves
        found = landscape.readings(trials)
        energies = landscape.energy(trials, found)
        # A straight step leaves a curved ridge, so the bold one is led back along the stiff axes.
        stiff = curvatures + np.sqrt(curvatures.max(axis=1) * stiffness[:, 0].min(axis=1))[:, None]
        off = np.flatnonzero(energies[:, 0] > np.minimum(energies[:, 1], self.energy[rows]))
        for _ in range(CORRECTIONS):
            if len(off := off[np.isfinite(energies[off, 0])]) == 0:
                break
            rises = landscape.differences(
                trials[off, 0], found[off, 0], slopes[off], stencils[off]
            )[0]
            trials[off, :1] -= _limited(
                rises[:, None] @ turned[off] / stiff[off, None] @ axes[off].mT
            )
            before, found[off, 0] = energies[off, 0], landscape.readings(trials[off, 0])
            energies[off, 0] = landscape.energy(trials[off, 0], found[off, 0])
            excess = energies[off, 0] - np.minimum(energies[off, 1], self.energy[rows[off]])
            off = off[(excess > 0) & (before - energies[off, 0] > excess)]
        best = np.arange(len(rows)), energies.argmin(axis=1)
        gain = self.energy[rows] - energies[best]
        better = gain > 0
        for state, trial in (self.free, trials), (self.readings, found), (self.energy, energies):
            state[rows[better]] = trial[best][better]
        self.damping[rows] = np.where(better, dampings[best], 10 * dampings[:, -1])
        expected = (gradients[:, 0] ** 2 / curvatures).sum(axis=1) / 2
        # Curvatures from wide differences are not yet those of the mode.
        expected += self.gains[rows] > 1
        self.gains[rows] = np.where(better, gain, self.gains[rows] / 16)
        return gain, expected

    def merge(self) -> None:
        """Retire each scout that is within about a standard deviation of a better one."""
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


def find_modes(
    landscape: Landscape, starts: Array, known: Callable[[Array, Array], Array] | None = None
) -> Modes:
    """The distinct optima, heaviest first. A scout stops where `known(free, energy)` is true."""
    with np.errstate(all="ignore"):
        scouts = Scouts(landscape, starts)
        idle, pace = np.zeros(len(starts)), np.zeros(len(starts))
        for _ in range(MOST_STEPS):
            if len(rows := np.flatnonzero(scouts.kept & (idle < 3))) == 0:
                break
            gain, expected = scouts.step(rows)
            idle[rows] = np.where(
                expected < SETTLED, 3, np.where(gain < SETTLED, idle[rows] + 0.5, 0)
            )
            # A scout that could not catch up with the best, at its pace so far, gives up.
            pace[rows] = np.maximum(np.maximum(gain, expected / 4), 0.8 * pace[rows])
            idle[scouts.energy - scouts.energy.min() > HOPELESS + MOST_STEPS * pace] = 3
            if known is not None:
                scouts.kept[rows] &= ~known(scouts.free[rows], scouts.energy[rows])
            scouts.merge()
        log_masses = np.log(2 * np.pi / scouts.curvatures).sum(axis=1) / 2 - scouts.energy
    roots = scouts.axes / np.sqrt(scouts.curvatures)[:, None]
    modes = Modes(scouts.free, roots, log_masses, scouts.visitors)[scouts.kept]
    return modes[np.argsort(-modes.log_masses, kind="stable")]
