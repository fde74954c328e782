"""The result of a run: its samples and stages, its printed summary, and its file."""

from gibbspde.posterior.netcdf import stages_from_group, stages_to_group
from gibbspde.posterior.records import FieldMesh, Stage
from gibbspde.posterior.result import VERSION, Posterior, check_posterior, package_versions
from gibbspde.posterior.summary import Summary, separate_modes

__all__ = [
    "VERSION",
    "FieldMesh",
    "Posterior",
    "Stage",
    "Summary",
    "check_posterior",
    "package_versions",
    "separate_modes",
    "stages_from_group",
    "stages_to_group",
]
