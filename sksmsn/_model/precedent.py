"""Start a fit from another to the same rows, whose covariates differ."""

from typing import NamedTuple

import numpy as np

from sksmsn._input.shifts import moved_parameters, terms_by_row
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.records import Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.results import WarmStart
from sksmsn._utils.typing import Floats


class Precedent(NamedTuple):
    """What a later fit needs of an earlier one. It is small enough to send to a worker."""

    theta: Parameters
    exact: bool
    typical: Floats  # (rows, parameters): the curve's parameters at each row, with no random effect

    @classmethod
    def of(cls, model: Model) -> "Precedent":
        panel = model.training.panel
        moves = moved_parameters(panel)[:, None] == np.arange(len(model.schema.param_names))
        return cls(model.theta, model.exact, (terms_by_row(panel) * model.theta.beta) @ moves)

    def start_for(self, panel: Panel) -> WarmStart:
        """Return the same variances, with the coefficients that come nearest to `typical`.

        So a new term starts at zero, and the others take over what they can of a dropped one.
        """
        terms = terms_by_row(panel)
        moved = moved_parameters(panel)
        beta = np.zeros(len(moved))
        for parameter, values in enumerate(self.typical.T):
            own = moved == parameter
            beta[own] = np.linalg.lstsq(terms[:, own], values, rcond=None)[0]

        def for_panel(loadings: Floats) -> Floats:
            """Covariates that change within a subject add rows to the loadings, of zeros."""
            return np.ascontiguousarray(resized(loadings.T, panel.n_parameters).T)

        theta = self.theta._replace(beta=beta, loadings=for_panel(self.theta.loadings))
        if theta.inner.size:
            theta = theta._replace(inner=for_panel(theta.inner))
        return WarmStart(theta, self.exact)
