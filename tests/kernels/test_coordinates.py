"""The solver's vector: one layout, for any list of random-effect terms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._components.effects import Effects, Term
from sksmsn._components.held import Held
from sksmsn._kernels.coordinates import unpack
from sksmsn._model.fitting import refit_model
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads

pytestmark = pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")
STRUCTURES = {
    "full": [Term(np.array([2, 0, 1]))],
    "diagonal": [Term(np.array([2, 0, 1]), np.arange(3))],
    "blocks": [Term(np.array([2, 0, 1]), np.array([0, 1, 0]))],
    "two terms": [Term(np.array([2, 0])), Term(np.array([1]))],
    "two terms, diagonal first": [Term(np.array([2, 0]), np.arange(2)), Term(np.array([1]))],
}
HELD = {
    "free": Held(),
    "held": Held(np.array([0.5, np.nan, 4.0]), np.array([[np.nan, 0.9], [0.05, np.nan]])),
}


def soybean(**options):
    model = SMSNNLMERegressor(curves.logistic, group_col="Plot", feature_cols=["Time"], **options)
    return model.fit(*datasets.load_soybean(return_X_y=True))


@pytest.fixture(scope="module")
def fitted():
    return soybean(error_model="power", error_by="Variety", likelihood="linearized")._model


@pytest.mark.parametrize("terms", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("held", HELD.values(), ids=HELD)
def test_the_map_has_an_inverse_and_an_adjoint(fitted, terms, held):
    problem = fitted.problem(fitted.training.panel, Threads())
    expansion = linearise(problem, fitted.training.points)
    structure = fitted.structure._replace(effects=Effects(tuple(terms)), penalty=1.0, held=held)
    space, x = coordinates_at(problem, structure, fitted.theta, expansion)
    layout = space.layout
    x += np.random.default_rng(0).normal(scale=0.1, size=layout.size)
    x[layout.roots.start : layout.skewness.stop] += 0.3
    theta = unpack(space, x)

    random = structure.random
    D = (theta.loadings @ theta.loadings.T)[np.ix_(random, random)]
    assert_allclose(D[~structure.effects.free_entries], 0, atol=1e-12)
    assert (D[structure.effects.free_entries] != 0).all()
    are_held = np.flatnonzero(np.isfinite(held.variances))
    assert_allclose(D.diagonal()[are_held], held.variances[are_held])
    again = unpack(*coordinates_at(problem, structure, theta, expansion))
    assert_allclose(again.loadings @ again.loadings.T, theta.loadings @ theta.loadings.T, atol=1e-9)
    assert_allclose(again.Delta, theta.Delta, atol=1e-9)
    assert_allclose([again.sigma2, *again.nu], [theta.sigma2, *theta.nu])
    assert_allclose(again.noise.levels, theta.noise.levels)

    function = LinearisedCriterion(problem, space, structure.global_terms, expansion)
    steps = 1e-5 * np.eye(layout.size)
    differences = function.at_points(x + steps)[0] - function.at_points(x - steps)[0]
    assert_allclose(function.value_and_gradient(x)[1], differences / 2e-5, rtol=1e-4, atol=1e-4)


def test_two_terms_are_fitted_as_two_blocks():
    blocks = soybean(distribution="t", covariance=[["asym", "xmid"], ["scal"]])._model
    effects = Effects((Term(np.array([0, 1])), Term(np.array([2]))))
    terms = refit_model(replace(blocks, effects=effects), blocks.training.panel)
    assert terms.n_params == blocks.n_params
    assert terms.loglik == pytest.approx(blocks.loglik, abs=1e-3)
    assert_allclose(terms.theta.beta, blocks.theta.beta, rtol=1e-4)
