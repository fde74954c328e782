"""FormModel against scikit-fem's own assembly, and the routes that it takes."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import skfem as fem
from forms.weak_forms import (
    ONE,
    blocks,
    by_scikit_fem,
    conduction,
    cooled_wall,
    cube,
    elastic,
    graded_plate,
    layered_soil,
    of_a_field,
    places,
    square,
    transport,
    waves,
)
from scipy import stats
from support import mostly, true_weighted_error

import gibbspde as gp
from gibbspde.study.poisson import synthetic

AFFINE = [blocks, cooled_wall, transport, elastic, waves]
WITH_FIELDS = [*(partial(case, field=True) for case in (transport, elastic, waves)), cube]


def posed(case, noise=0.01):
    arguments, prior = case()
    return synthetic(gp.FormModel(*arguments), prior, noise, np.random.default_rng(0))


@pytest.mark.parametrize("case", [*AFFINE, graded_plate, *WITH_FIELDS])
def test_solutions_readings_and_slopes_are_those_of_scikit_fem(case):
    (arguments, prior), (problem, _, truth) = case(), posed(case)
    solution, readings = by_scikit_fem(arguments, prior, truth)
    point, close = np.hstack([*truth.values()]), partial(np.testing.assert_allclose, atol=1e-11)
    close(gp.FormModel(*arguments).solve(truth), solution)
    close(problem.model.solve(point), solution)
    close(problem.model.predict(point), readings)

    way, pulls = np.cos(np.arange(len(point))), np.sin(np.arange(len(readings)))
    moved = (problem.model.named(point + h * way) for h in (1e-5, -1e-5))
    slopes = np.subtract(*(by_scikit_fem(arguments, prior, x)[1] for x in moved)) / 2e-5
    solved, steps = problem.model.solved(point), problem.prior.inward_steps(point)
    left, right = solved.jacobian(steps)
    close(left @ right @ way, slopes, atol=1e-4 * np.abs(slopes).max())
    close(solved.gradient(pulls, steps), pulls @ left @ right, atol=1e-7 * np.abs(right).max())


def test_slopes_are_right_where_a_fields_sd_is_least():
    (arguments, prior), (problem, _, truth) = layered_soil(), posed(layered_soil)
    readings = by_scikit_fem(arguments, prior, truth)[1]
    np.testing.assert_allclose(gp.FormModel(*arguments).predict(truth), readings)
    point = np.hstack([*truth.values()])
    step = np.eye(len(point))[0] * 1e-3 * point[0]
    moved = (problem.model.named(point + h) for h in (step, -step))
    changes = np.subtract(*(by_scikit_fem(arguments, prior, x)[1] for x in moved)) / 2
    left, right = problem.model.solved(point).jacobian(problem.prior.inward_steps(point))
    np.testing.assert_allclose(left @ right @ step, changes, atol=1e-3 * np.abs(changes).max())


def test_values_that_fit_both_nodes_and_elements_are_not_guessed_at():
    basis = fem.Basis(fem.MeshTri.init_tensor(np.arange(3.0), np.arange(4.0)), fem.ElementTriP1())
    arguments = basis, conduction(lambda w: np.exp(w.k)), ONE, np.eye(12), [0]
    prior, truth = {"k": of_a_field(basis, fem.ElementTriP0, 2)}, {"k": np.cos(np.arange(12))}
    with pytest.raises(ValueError, match=r"ElementTriP0.*ElementTriP1.*problem\.model"):
        gp.FormModel(*arguments).predict(truth)
    readings = by_scikit_fem(arguments, prior, truth)[1]
    problem = gp.Problem(gp.FormModel(*arguments), prior, readings)
    np.testing.assert_allclose(problem.model.predict(truth), readings)


def test_fixed_unknowns_may_be_given_in_many_ways():
    basis, matrix = square(2), conduction(lambda w: w.k)
    sides = {k: basis.get_dofs(lambda x, k=k: x[k] == 0) for k in (0, 1)}
    indices, start = np.union1d(*sides.values()), (basis, matrix, ONE, np.eye(basis.N))
    solution, _ = by_scikit_fem((*start, sides), {}, {"k": 2.0})
    mask = np.isin(np.arange(basis.N), indices)
    ragged = [indices[:2], indices[2:], np.array([])]
    for fixed in sides, list(sides.values()), indices, list(indices), mask, list(mask), ragged:
        np.testing.assert_allclose(gp.FormModel(*start, fixed, None).solve({"k": 2}), solution)


@pytest.mark.parametrize("case", AFFINE)
def test_a_sum_of_terms_takes_the_reduced_basis(case):
    problem, weight, _ = posed(case)
    posterior = gp.sample(problem, weight, 400)
    assert posterior.method.surrogate == "pooled" and "fixed terms" in posterior.summary()
    assert posterior.cost.factorizations <= 15 and posterior.cost.assemblies > 0
    assert true_weighted_error(problem, posterior) < 0.1


@mostly()
def test_any_other_form_is_emulated():
    problem, weight, _ = posed(graded_plate)
    posterior = gp.sample(problem, weight, 400)
    assert posterior.method.surrogate == "emulator" and "No reduced basis" in posterior.summary()
    assert posterior.cost.factorizations <= 100
    assert true_weighted_error(problem, posterior) < 0.5


def test_a_term_that_only_the_posterior_meets_is_noticed():
    """No draw of the prior comes beyond 4.5 sds, where a part of the plate stiffens."""
    basis = square()
    matrix = conduction(lambda w: np.exp(w.a / 4) + (w.x[0] < 0.5) * np.maximum(w.a - 4.5, 0))
    model = gp.FormModel(basis, matrix, ONE, basis.probes(places(2)), basis.get_dofs())
    problem = gp.Problem(model, {"a": stats.norm()}, model.predict({"a": 5.0}))
    posterior = gp.sample(problem, 1e9, 60)
    assert abs(posterior["a"].mean() - 5) < 3 * posterior["a"].std() < 0.1


def test_fixed_parameters_gaps_workers_and_a_checkpoint(tmp_path):
    arguments, prior = cooled_wall()
    model = gp.FormModel(*arguments)
    data = model.predict({"k": 1.2, "h": 2.5, "air": 1.0})
    data[2] = np.nan
    with pytest.warns(gp.TrustWarning, match="left out 1"):
        problem = gp.Problem(model, prior | {"air": 1.0}, data)
    alone = gp.sample(problem, 1e4, 200, checkpoint=tmp_path / "run.nc")
    assert abs(alone["h"].mean() - 2.5) < 3 * alone["h"].std()
    again = gp.sample(problem, 1e4, 200, checkpoint=tmp_path / "run.nc")
    with ProcessPoolExecutor(2) as executor:
        together = gp.sample(problem, 1e4, 200, executor=executor)
    np.testing.assert_array_equal(again.samples, alone.samples)
    np.testing.assert_array_equal(together.samples, alone.samples)
    other = gp.FormModel(*arguments[:-1], arguments[-1] * 1.001)
    with pytest.raises(ValueError, match="differs in: model"):
        gp.sample(
            problem.replaced(model=other),
            1e4,
            200,
            checkpoint=tmp_path / "run.nc",
        )


def test_a_finer_mesh_shows_the_error_of_a_coarse_one():
    (coarse, prior), (fine, _) = blocks(2), blocks(5)
    finer, truth = gp.FormModel(*fine), {"a": 1.0, "b": 2.0, "c": 0.7, "d": 1.2}
    problem = gp.Problem(gp.FormModel(*coarse), prior, finer.predict(truth))
    with pytest.warns(gp.TrustWarning, match="the audit failed"):
        report = gp.audit(problem, gp.sample(problem, 1e5, 300), "all", finer=finer)
    errors = report.posterior.samples.mean(axis=0) - [*truth.values()]
    assert np.abs(report.shift).max() > 2 > np.abs(errors / report.posterior.samples.std(0)).max()


@pytest.mark.parametrize(("case", "columns"), [(elastic, ["ux", "uy"]), (waves, ["re", "im"])])
@pytest.mark.parametrize("method", [None, gp.Method.laplace()])
def test_a_table_may_have_a_column_for_each_component(case, columns, method):
    flat, weight, _ = posed(case)
    table = pd.DataFrame(flat.data.reshape(2, -1).T, columns=columns)
    problem = gp.Problem(gp.FormModel(*case()[0]), case()[1], table)
    posterior = gp.sample(problem, weight, 200, method=method)
    exact = [flat.loss_at(xi) for xi in posterior.samples[:20]]
    assert weight * np.median(np.abs(exact - posterior.losses[:20])) < 0.5
    assert problem.loss_at(posterior.samples[0]) == pytest.approx(exact[0])


MIRRORED = fem.Basis(square().mesh.scaled([-1.0, 1.0]), fem.ElementTriP1())


def problem_with(matrix=None, prior=None, **changes):
    basis = square()
    given = {"load": ONE, "observation": basis.probes(places(2)), "fixed": basis.get_dofs()}
    model = gp.FormModel(basis, matrix or conduction(lambda w: np.exp(w.k)), **given | changes)
    return gp.Problem(model, prior or {"k": stats.norm()}, np.full(12, 0.05))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"prior": {"K": stats.norm()}}, ValueError, "reads w.k, which the prior lacks"),
        ({"prior": {"k": of_a_field(square(4))}}, ValueError, "'k' is on another mesh"),
        ({"fixed": None}, ValueError, "nothing holds the body"),
        ({"fixed": None, "prior": {"k": of_a_field(square())}}, ValueError, "nothing holds"),
        ({"fixed": None, "load": np.r_[1, -1, np.zeros(79)]}, ValueError, "nothing holds"),
        ({"fixed": [81]}, ValueError, "fixed must"),
        ({"fixed": square(2).get_dofs()}, ValueError, "come from the model's basis"),
        ({"fixed": {0: 1, 5: 2}}, ValueError, "pass values="),
        ({"fixed": np.arange(81)}, ValueError, "nothing is left"),
        ({"fixed": None, "values": 3}, ValueError, "fixed gives none"),
        ({"load": [1.0] * 81}, TypeError, "load takes .* got float"),
        ({"load": [ONE, square().boundary()]}, TypeError, r"a tuple \(form, basis\)"),
        ({"load": (ONE, square(), square())}, TypeError, r"a tuple \(form, basis\)"),
        ({"load": (ONE, MIRRORED)}, TypeError, "same mesh"),
        ({"load": fem.LinearForm(lambda v, w: v.grad)}, ValueError, "must return a scalar"),
        ({"matrix": ONE}, TypeError, "matrix takes a BilinearForm"),
        ({"matrix": lambda u, v, w: u * v}, TypeError, "matrix takes a BilinearForm"),
        ({"load": (ONE, square(4))}, TypeError, "same mesh"),
        ({"load": np.ones(80)}, ValueError, "load"),
        ({"observation": square(4).probes(places(2))}, ValueError, "must fit the basis"),
        (
            {"values": np.ones((81, 2)), "load": np.ones((81, 3))},
            ValueError,
            "differ in their cases",
        ),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        gp.sample(problem_with(**changes), 1)


def test_a_name_that_no_form_reads_is_warned_of():
    with pytest.warns(gp.TrustWarning, match=r"no form reads \['rate'\]"):
        problem_with(prior={"k": stats.norm(), "rate": stats.norm()})


def test_a_mixed_element():
    """Stokes flow in a cavity, whose matrix is indefinite."""
    element = fem.ElementVector(fem.ElementTriP2()) * fem.ElementTriP1()
    basis = fem.Basis(fem.MeshTri().refined(2), element)

    @fem.BilinearForm
    def stokes(u, p, v, q, w):
        friction = w.viscosity * (u.grad * v.grad).sum(axis=(0, 1))
        return friction - p * np.trace(v.grad) - q * np.trace(u.grad) - 1e-6 * p * q

    stirring = fem.LinearForm(lambda v, q, w: w.x[1] * v[0])
    fixed = basis.get_dofs().all(["u^1^1", "u^2^1"])
    arguments = basis, stokes, stirring, np.eye(basis.N)[::7], fixed
    prior, truth = {"viscosity": stats.lognorm(0.5)}, {"viscosity": 1.3}
    problem = gp.Problem(gp.FormModel(*arguments), prior, by_scikit_fem(arguments, prior, truth)[1])
    found = gp.sample(problem, 1e8, 200)["viscosity"]
    assert abs(found.mean() - 1.3) < found.std() < 0.05
