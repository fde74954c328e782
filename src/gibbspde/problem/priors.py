"""Independent priors, and a change of coordinates that removes their bounds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from gibbspde.tools.errors import Array


class Prior(Mapping[str, Any]):
    """A read-only mapping from parameter names to frozen continuous distributions."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise TypeError("prior must be a dict such as {'k': scipy.stats.uniform(0, 1)}")
        self._distributions = dict(distributions)
        self.lower, self.upper = np.transpose([_support(*item) for item in self.items()])
        # A call into scipy.stats costs more than its arithmetic, so shared ones are called once.
        self._columns: dict[Any, list[int]] = {}
        for column, distribution in enumerate(self.values()):
            self._columns.setdefault(distribution, []).append(column)
        low, self.median, high = self.quantiles([0.25, 0.5, 0.75])
        self.spread = high - low
        self._inner = (
            np.maximum(np.nextafter(self.lower, np.inf), -1e300),
            np.minimum(np.nextafter(self.upper, -np.inf), 1e300),
        )

    def __getitem__(self, name: str) -> Any:
        return self._distributions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._distributions)

    def __len__(self) -> int:
        return len(self._distributions)

    def __repr__(self) -> str:
        return f"Prior({', '.join(f'{name} ~ {d.dist.name}' for name, d in self.items())})"

    def quantiles(self, levels: list[float]) -> Array:
        return np.transpose([distribution.ppf(levels) for distribution in self.values()])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws, (count, M), strictly inside the support."""
        draws = np.column_stack([d.rvs(size=count, random_state=rng) for d in self.values()])
        return np.clip(draws, *self._inner)

    def log_density(self, points: Array) -> Array:
        """The log density, (n,), at points (n, M); −inf on and outside the bounds."""
        with np.errstate(all="ignore"):
            total = sum(d.logpdf(points[:, at]).sum(axis=1) for d, at in self._columns.items())
        inside = ((points > self.lower) & (points < self.upper)).all(axis=1)
        return np.where(inside & np.isfinite(total), total, -np.inf)

    def inward_steps(self, point: Array) -> Array:
        """Finite-difference steps, (M,), that stay inside the support."""
        to_bound = np.minimum(point - self.lower, self.upper - point)
        sizes = np.maximum(
            1e-6 * np.clip(to_bound, 1e-6 * self.spread, self.spread), 1e-12 * abs(point)
        )
        return np.where(point > self.median, -1, 1) * np.minimum(sizes, self.spread / 4)

    def to_unbounded(self, points: Array) -> Array:
        """Logit between two bounds, logarithm beside one, and asinh, to tame tails, for none."""
        free = np.empty_like(points)
        for j, (x, lower, upper) in enumerate(zip(points.T, self.lower, self.upper, strict=True)):
            if np.isinf(lower) and np.isinf(upper):
                free[:, j] = np.arcsinh((x - self.median[j]) / (4 * self.spread[j]))
            else:
                above = np.log(x - lower) if np.isfinite(lower) else 0
                below = np.log(upper - x) if np.isfinite(upper) else 0
                free[:, j] = above - below
        return free

    def from_unbounded(self, free: Array) -> tuple[Array, Array]:
        """The points (n, M), and log |det ∂ξ/∂z| (n,)."""
        points, log_jacobian = np.empty_like(free), np.zeros(len(free))
        with np.errstate(over="ignore"):
            for j, (z, lower, upper) in enumerate(zip(free.T, self.lower, self.upper, strict=True)):
                if np.isfinite(lower) and np.isfinite(upper):
                    odds = np.exp(-abs(z))
                    gap = (upper - lower) * odds / (1 + odds)
                    points[:, j] = np.where(z < 0, lower + gap, upper - gap)
                    log_jacobian += np.log(upper - lower) - abs(z) - 2 * np.log1p(odds)
                elif np.isfinite(lower):
                    points[:, j] = lower + np.exp(z)
                    log_jacobian += z
                elif np.isfinite(upper):
                    points[:, j] = upper - np.exp(-z)
                    log_jacobian -= z
                else:
                    points[:, j] = self.median[j] + 4 * self.spread[j] * np.sinh(z)
                    log_jacobian += np.log(2 * self.spread[j]) + np.logaddexp(z, -z)
        return np.clip(points, *self._inner), log_jacobian


def _support(name: Any, distribution: Any) -> tuple[float, float]:
    if not isinstance(name, str) or not name:
        raise TypeError(f"prior names must be non-empty strings, got {name!r}")
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_discrete):
        raise TypeError(f"prior[{name!r}] is discrete; expected a continuous distribution")
    if family is distribution or not isinstance(family, stats.rv_continuous):
        raise TypeError(
            f"prior[{name!r}] must be a frozen continuous scipy.stats distribution, such as "
            f"stats.norm(0, 1) or stats.rv_histogram(h)(); got {type(distribution).__name__}"
        )
    with np.errstate(all="ignore"):
        lower, upper = distribution.support()
    if np.ndim(lower) or not lower < upper:
        raise ValueError(f"prior[{name!r}] must have valid, scalar parameters")
    if family.name == "vonmises":
        if not np.isclose(distribution.pdf(1.0), distribution.pdf(1 + 2 * np.pi), atol=0):
            raise ValueError(f"prior[{name!r}] is a scaled vonmises; use vonmises_line")
        # SciPy repeats its density along the whole line, but draws from one period.
        return -np.pi, np.pi
    return float(lower), float(upper)
