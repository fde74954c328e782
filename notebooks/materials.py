# %% [markdown]
# # Elastography
#
# How stiff is each part of a body that we can only press and watch? The specimen obeys plane-stress
# elasticity with Poisson's ratio 0.3. Each modulus has a beta(1, 3) prior stretched over
# $[0.1, 10]$; the loss is the sum of squares, with the Gaussian weight. This page gathers six runs,
# each of which has a page of its own with its displacements and its audit.

# %% tags=["parameters", "remove-input"]
runs_folder: str = "book/runs"

# %% tags=["remove-input"]
import numpy as np

from gibbspde.study import cases, fields, figures, report

parameters = report.parameters_of(globals())
figures.use_style()
runs = {
    material: {
        p: report.values_of(runs_folder, f"{material}_{p:02d}") for p in cases.NOISE_PERCENTS
    }
    for material in cases.MATERIALS
}
truths = {material.capitalize(): cases.reference(f"{material}_10")["truth"] for material in runs}
report.show(fields.specimen(truths), "The boundary conditions and the two true materials.")

# %% [markdown]
# ## The posteriors, by the paper's method

# %% tags=["remove-input"]
moments = {
    material: {
        f"{p} % noise": (run["paper"]["mean"][0], run["paper"]["sd"][0])
        for p, run in levels.items()
    }
    for material, levels in runs.items()
}
tops = np.max([np.max(list(levels.values()), axis=(0, 2)) for levels in moments.values()], axis=0)
for material, levels in moments.items():
    gaps = ", ".join(f"{run['paper']['distance'][0]:.2f}" for run in runs[material].values())
    report.show(
        fields.moment_fields(levels, *tops),
        f"The {material} material, first seed, on the same colour scales as the other. From left to "
        f"right these runs are at distance {gaps} from the reference.",
    )

# %% [markdown]
# ## Atoms and accuracy

# %% tags=["remove-input"]
figure, (atoms, distances) = figures.panels(1, 2, 3.2)
for (material, levels), colour in zip(runs.items(), figures.COLOURS, strict=False):
    for method, label, style in ("paper", "paper's method", "o-"), ("default", "default", "s--"):
        for axes, name in (atoms, "factorisations"), (distances, "distance"):
            low, middle, high = np.quantile(
                [run[method][name] for run in levels.values()], [0, 0.5, 1], axis=1
            )
            bars = [middle - low, high - middle]
            axes.errorbar(
                list(levels),
                middle,
                bars,
                fmt=style,
                color=colour,
                ms=4,
                label=f"{material}, {label}",
            )
atoms.set(xlabel="noise (%)", xticks=cases.NOISE_PERCENTS, ylabel="atoms", ylim=(0, None))
distances.set(
    xlabel="noise (%)",
    xticks=cases.NOISE_PERCENTS,
    ylabel="distance to the reference",
    ylim=(0, None),
)
figures.legend_above(figure, 2)
report.show(figure, "Median and range over the seeds.")

pooled = {
    (material, method): report.spread([run[method]["distance"] for run in runs[material].values()])
    for material in runs
    for method in ("paper", "default")
}
report.say(
    f"The paper's method is at distance {pooled['layered', 'paper']} from the reference for the layers, "
    f"and {pooled['inclusion', 'paper']} for the inclusion; 100 perfect draws would be at about 0.12. "
    "That takes a cautious move and many steps of it, which [a pilot](../guesses/guesses.ipynb) chose. "
    f"The default, with ten times the particles, is at {pooled['inclusion', 'default']} for the inclusion."
)

# %% tags=["remove-cell"]
report.record(parameters, {})
