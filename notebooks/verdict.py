# %% [markdown]
# # The verdict

# %% tags=["parameters", "remove-input"]
runs_folder: str = "book/runs"
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
from collections import Counter
from pathlib import Path

from myst_nb import glue

from gibbspde.study import claims, guesses, report

parameters = report.parameters_of(globals())
readings = json.loads(Path(results_file).read_text())["guesses"]["readings"]
judged = {}
for title, (section, names) in claims.SECTIONS.items():
    ours = {name: report.values_of(runs_folder, name)["paper"] for name in names}
    others = guesses.by_reading(readings, names)
    del others[guesses.OURS, ""]
    judged[title] = list(claims.judge(section, ours, others))
judged["Theory"] = list(claims.theory({"theory": report.values_of(runs_folder, "theory")}))
counts = Counter(claim.verdict for section in judged.values() for claim in section)
report.say(
    f"Of {counts.total()} statements in the paper, **{counts[claims.REPRODUCED]} are reproduced**. "
    f"**{counts[claims.DEPENDS]} depend on a setting that the paper omits**: they fail with our guess "
    f"and hold with another, so they do not count against it. **{counts[claims.CONTRADICTED]} are "
    f"contradicted** under every reading that we tried, and {counts[claims.UNCHECKED]} cannot be checked."
)

# %% [markdown]
# Every value and verdict below is computed from runs of the paper's method. "Ours" is the median and
# range over ten seeds, or three for elastography. "Other readings" gives the range over the settings
# of [the chapter on our guesses](../guesses/guesses.ipynb), and how many of them bear the claim out.
#
# - A printed number holds if it lies in our range, widened by 25 % for approximate counts and 2 % for
#   weights.
# - A noise level holds if it is within 5 % of that share of the readings' RMS, mean, largest entry or
#   Euclidean norm, which are listed in this order.
# - Agreement with MCMC means a median distance of at most 0.2. A mean is near the truth if the median
#   modulus is within 25 %.
# - A trend needs ordered medians, and ranges at its two ends that do not overlap. Its values are
#   listed for 5, 10 and 20 % noise. The other readings of elastography have one seed each, so there
#   a trend is only an order, and can hold by chance.
#
# ## The claims

# %% tags=["remove-input"]
for title, section in judged.items():
    verdicts = {
        claims.DEPENDS: "**depends** on {}",
        claims.CONTRADICTED: "**contradicted**",
    }
    rows = [
        [c.statement, c.paper, c.ours, c.elsewhere or "–"]
        + [verdicts.get(c.verdict, c.verdict).format(", ".join(c.rescued_by).replace(" ×", ""))]
        for c in section
    ]
    report.table([title, "Paper", "Ours", "Other readings", "Verdict"], rows)

# %% [markdown]
# ## Where the paper does not add up
#
# Besides the noise levels and the weight in the tables:
#
# - **Units.** The Gaussian weight $1/(2\sigma^2)$ belongs to squared residuals, yet it anchors the
#   choice of $W$ for a loss of absolute ones. Elastography's "$l_2$ loss" has to be the squared norm
#   for its weight to be the Gaussian one, and we take it so.
# - **Signs.** The rule for $W$ compares prediction minus data with the mean of the noise, which has
#   the opposite sign. We use data minus prediction.
# - **The returned particles are never checked.** The surrogate is refined before each reweighting,
#   and the particles move afterwards. The audit on each experiment's page shows what that costs.
# - **Costs.** The solve counts leave out the sensitivities and the selection of $W$, and there are no
#   run times. We count back-solves too.
# - **Coercivity.** In 2D the flow enters through an edge with a natural boundary condition, so the
#   operator need not be coercive and error bounds that assume it do not apply.

# %% tags=["remove-input"]
import numpy as np
from scipy.linalg import eigvalsh

import gibbspde as gp

diffusion, transport = gp.examples.advection_2d(cells=8).model.matrices
operator = (0.02 * diffusion + transport).toarray()
coarse, fine = (gp.examples.advection_2d(cells=cells).model for cells in (32, 96))
gaps = [
    np.abs(coarse.predict(xi) - fine.predict(xi)).max() for xi in ([0, 0.7, 0.5], [0.1, 0.7, 0.5])
]
lowest = eigvalsh(operator + operator.T, 2 * diffusion.toarray())[0]
report.say(
    f"At ξ₁ = 0 the coercivity constant in the energy norm is {lowest:.2f}, on an 8 × 8 mesh. Convergence "
    f"is slow there, so we use quadratic elements: a mesh three times as fine changes the readings by "
    f"{gaps[0]:.1g} at most, and by {gaps[1]:.1g} at the truth."
)

# %% [markdown]
# The gaps that we had to fill are listed with [the problems](../../problems.md).

# %% tags=["remove-cell"]
for name in "reproduced", "depends", "contradicted":
    glue(name, float(counts[getattr(claims, name.upper())]), display=False)
# A verdict near its threshold may flip with the processor; the runs guard the numbers behind it.
report.record(
    parameters,
    {},
    headlines={
        f"of {counts.total()} statements, {counts[claims.REPRODUCED]} are reproduced, "
        f"{counts[claims.DEPENDS]} depend on a setting that it omits, {counts[claims.CONTRADICTED]} are "
        f"contradicted and {counts[claims.UNCHECKED]} cannot be checked": 2
    },
    verdicts={f"{t}: {c.statement}": c.verdict for t, s in judged.items() for c in s},
)
