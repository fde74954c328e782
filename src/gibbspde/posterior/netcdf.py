"""A posterior's file: NetCDF, in ArviZ's layout."""

import json
from collections.abc import Iterable
from dataclasses import asdict, astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from gibbspde.method import Method
from gibbspde.models import Cost
from gibbspde.posterior.records import FieldMesh, Stage
from gibbspde.tools.arrays import Array
from gibbspde.tools.storage import PathLike, as_group, reading, write_groups

if TYPE_CHECKING:
    from gibbspde.posterior.result import Posterior

STAGE_NUMBERS = ("weight", "ess", "acceptance", "moves", "tolerance", "basis_size")
RUN_NUMBERS = ("weight", "log_evidence", "log_evidence_error")
RUN_DETAILS = ("seed", "versions", "why_no_surrogate", "route", "calibrated")
COUNTS = tuple(asdict(Cost()))


def write(posterior: "Posterior", path: PathLike) -> None:
    def as_chain(variables: list[str], arrays: Iterable[Array]) -> dict[str, Any]:
        group: dict[str, Any] = {
            "chain": ("chain", [0]),
            "draw": ("draw", np.arange(len(posterior.samples))),
        }
        for name, values in zip(variables, arrays, strict=True):
            group[name] = ("chain", "draw", f"{name}_dim_0")[: values.ndim + 1], values[None]
        return group

    variables, stages = _variable_names(posterior.names), stages_to_group(posterior.stages)
    if posterior.method.at_the_mode:  # the one stage has the samples themselves
        del stages["particles"]
    groups = {
        "posterior": as_chain(variables, posterior.by_name(posterior.samples).values()),
        "prior": as_chain(variables, posterior.by_name(posterior.prior_samples).values()),
        "sample_stats": as_chain(["loss"], [posterior.losses]),
        # Runs differ in their stages, which ArviZ joins only if they are no group of its own.
        "sample_stats/stages": stages
        | {"stage": ("stage", np.arange(len(posterior.stages)))}
        | {"atom": ("atom", np.arange(len(posterior.stages[-1].atoms)))},
    }
    for name, mesh in posterior.fields.items():
        groups[f"sample_stats/mesh_{posterior.names.index(name)}"] = as_group(vars(mesh))
    run = {name: getattr(posterior, name) for name in ("names", "warnings", *RUN_DETAILS)}
    run |= {
        "variables": variables,
        "method": asdict(posterior.method),
        "cost": asdict(posterior.cost),
    }
    numbers = {name: getattr(posterior, name) for name in RUN_NUMBERS}
    write_groups(path, "posterior", groups, numbers | {"run": json.dumps(run)})


def read(path: PathLike) -> dict[str, Any]:
    """The attributes of the posterior in the file."""
    with reading(path, "posterior") as (attributes, groups):
        run = json.loads(attributes["run"])
        samples, prior_samples = (
            np.column_stack([groups[group][name][0] for name in run["variables"]])
            for group in ("posterior", "prior")
        )
        stages = groups.get("stages") or groups["sample_stats/stages"]
        meshes = {name: groups.get(f"sample_stats/mesh_{k}") for k, name in enumerate(run["names"])}
        given: dict[str, Any] = {name: run[name] for name in RUN_DETAILS if name in run}
        given |= {name: float(attributes[name]) for name in RUN_NUMBERS if name in attributes}
        return dict(
            names=tuple(run["names"]),
            samples=samples,
            losses=groups["sample_stats"]["loss"][0],
            stages=stages_from_group({"particles": samples[None]} | stages),
            prior_samples=prior_samples,
            cost=Cost(**run["cost"]),
            method=Method(**run["method"]),
            warnings=tuple(run["warnings"]),
            fields={name: FieldMesh(**mesh) for name, mesh in meshes.items() if mesh},
            **given,
        )


def _variable_names(names: tuple[str, ...]) -> list[str]:
    """NetCDF takes no slash in a name, and ArviZ reserves two names."""
    taken = ["chain", "draw", "."]
    for name in names:
        variable = name.replace("/", "_")
        while variable in taken:
            variable += "_"
        taken.append(variable)
    return taken[3:]


def stages_to_group(stages: tuple[Stage, ...]) -> dict[str, Any]:
    counts = np.array([astuple(stage.cost) for stage in stages])
    return {
        **{name: ("stage", [getattr(stage, name) for stage in stages]) for name in STAGE_NUMBERS},
        **{name: ("stage", column) for name, column in zip(COUNTS, counts.T, strict=True)},
        "particles": (("stage", "particle", "parameter"), [stage.particles for stage in stages]),
        "losses": (("stage", "particle"), [stage.losses for stage in stages]),
        "atom_count": ("stage", [len(stage.atoms) for stage in stages]),
        "atoms": (("atom", "parameter"), stages[-1].atoms),
    }


def stages_from_group(values: dict[str, Array]) -> tuple[Stage, ...]:
    return tuple(
        Stage(
            **{name: values[name][i].item() for name in STAGE_NUMBERS},
            particles=values["particles"][i],
            losses=values["losses"][i],
            atoms=values["atoms"][:count],
            cost=Cost(*(values[name][i].item() for name in COUNTS if name in values)),
        )
        for i, count in enumerate(values["atom_count"])
    )
