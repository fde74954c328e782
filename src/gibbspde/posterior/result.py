"""The samples that a run returns."""

from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import scipy

from gibbspde.method import Method
from gibbspde.models import Cost
from gibbspde.posterior import netcdf
from gibbspde.posterior.records import FieldMesh, Stage
from gibbspde.posterior.summary import as_html, as_text
from gibbspde.problem.definition import Problem, check_problem
from gibbspde.tools.arrays import Array
from gibbspde.tools.storage import PathLike

VERSION = version("gibbspde")


def package_versions() -> dict[str, str]:
    return {"gibbspde": VERSION, "numpy": np.__version__, "scipy": scipy.__version__}


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples of exp(−weight · loss) × prior, as `sample` returns them.

    Attributes:
        names: those of the prior, in its order.
        samples: (m, M), equally weighted; a field has a column for each of its values.
        losses: (m,), the loss that the sampler used at each sample.
        weight: the weight W.
        log_evidence: log ∫ exp(−W · loss) d prior; NaN from the chains that sample a field.
        stages: a `Stage` for each step of the tempering.
        prior_samples: (m, M), the particles that the run began with.
        cost: the `Cost` of the whole run.
        method: the `Method` used. Its `surrogate` is None if full solves gave the losses.
        seed: the number that repeats the run.
        warnings: the text of every `TrustWarning` of the run.
        versions: the versions of the packages that computed it.
        log_evidence_error: the standard error of `log_evidence`; NaN from a file of release 1.0.
        why_no_surrogate: the reason, if a reduced basis was given up for full solves.
        route: why a `FormModel` chose a reduced basis, the emulator or adjoints.
        fields: the mesh of each field, by its name.
        calibrated: whether `calibrate_weight` chose the weight. The summary then leaves the evidence
            out, since it does not compare with that of another calibration: use `compare`.

    >>> import gibbspde as gp
    >>> gp.sample(gp.examples.advection_1d(), 16.7, particles=200).samples.shape
    (200, 2)
    """

    names: tuple[str, ...]
    samples: Array
    losses: Array
    weight: float
    log_evidence: float
    stages: tuple[Stage, ...]
    prior_samples: Array
    cost: Cost
    method: Method
    seed: int
    warnings: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=package_versions)
    log_evidence_error: float = np.nan
    why_no_surrogate: str = ""
    route: str = ""
    fields: dict[str, FieldMesh] = field(default_factory=dict)
    calibrated: bool = False

    def __getitem__(self, name: str) -> Array:
        """The samples of one parameter, (m,), or of a field, (m, N)."""
        if name not in self.names:
            raise KeyError(f"no parameter is named {name!r}; there are {self.names}")
        return self.by_name(self.samples)[name]

    def by_name(self, points: Array) -> dict[str, Array]:
        """`points`, one row of the samples or several, cut into its parameters and fields."""
        sizes = [self.fields[n].locations.shape[1] if n in self.fields else 1 for n in self.names]
        parts = zip(self.names, np.split(points, np.cumsum(sizes)[:-1], axis=-1), strict=True)
        return {name: part if name in self.fields else part[..., 0] for name, part in parts}

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def summary(self) -> str:
        """Means, standard deviations, quantiles, costs and warnings, as a table."""
        return as_text(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self)

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file in ArviZ's layout to `path`, atomically.

        >>> import tempfile
        >>> import gibbspde as gp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gp.sample(gp.examples.advection_1d(), 16.7).save(f"{folder}/run.nc")
        ...     gp.Posterior.load(f"{folder}/run.nc").names
        ('xi1', 'xi2')
        """
        netcdf.write(self, path)

    @classmethod
    def load(cls, path: PathLike) -> "Posterior":
        """Read what `save` wrote to `path`. A truncated, foreign or newer file is a ValueError."""
        return cls(**netcdf.read(path))


def check_posterior(problem: Problem, posterior: Any) -> None:
    check_problem(problem)
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a gibbspde.Posterior, got {type(posterior).__name__}")
    if (
        posterior.names != tuple(problem.prior)
        or posterior.samples.shape[1] != problem.prior.dimension
    ):
        raise ValueError(
            f"posterior is over {posterior.names}, but problem over {tuple(problem.prior)}"
        )
