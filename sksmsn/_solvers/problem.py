"""A curve bound to data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sksmsn._eta.native import Native
from sksmsn._kernels.curve import evaluate
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.scratch import Scratch
from sksmsn._solvers.controls import Controls
from sksmsn._solvers.responses import Responses
from sksmsn._solvers.scheduling import Scheduler
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints


class Scales(NamedTuple):
    """Two sizes of each curve parameter, both of shape (k,). `steps.py` chooses them."""

    step: Floats  # of its finite differences
    typical: Floats  # a large change in it, which stands in where the data say nothing


#: The cached properties that depend on the panel alone.
_OF_THE_DATA = "responses", "scratch", "n_subjects", "is_censored"


@dataclass(frozen=True)
class Problem:
    """A curve, a panel, and how to compute with them. `linearisation.py` has the operations."""

    curve: Native
    panel: Panel
    scales: Scales
    threads: Threads
    controls: Controls
    #: (p,): the values at which some coefficients are held, and NaN for the others.
    fixed: Floats | None = None
    #: What is known of the curve: that it is linear in its parameters, and that it has no kink.
    is_linear: bool = False
    is_smooth: bool = False
    #: Whether the subgroups' offsets count as parameters like the others, as in `joint.py`.
    is_joint: bool = False

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.panel)

    @cached_property
    def scheduler(self) -> Scheduler:
        return Scheduler(self.threads, self.curve, self.panel)

    @cached_property
    def n_subjects(self) -> int:
        return self.panel.n_subjects

    @cached_property
    def is_censored(self) -> bool:
        return self.panel.is_censored

    @cached_property
    def fewest_rows(self) -> int:
        return int(self.panel.sizes.min())

    @cached_property
    def scratch(self) -> Scratch:
        return Scratch(int(self.panel.sizes.max(initial=0)), self.n_inner_columns)

    @cached_property
    def n_inner_columns(self) -> int:
        """The columns that an expansion's rows have for subgroups' offsets."""
        panel = self.panel
        if self.is_joint or not panel.n_slots:
            return 0
        return len(panel.shifts.inner) * (panel.n_slots if panel.shifts.carries else 1)

    @cached_property
    def steps(self) -> Floats:
        """The finite-difference step of each entry of φ that a Jacobian has to move."""
        step = self.scales.step
        return self.panel.widened(step) if self.panel.shifts.carries else step

    @cached_property
    def held(self) -> Floats:
        """`fixed`, which here is an array even if nothing is held."""
        return np.full(len(self.panel.owner), np.nan) if self.fixed is None else self.fixed

    @cached_property
    def basis(self) -> Floats:
        """A change of β's basis that makes each parameter's covariates orthonormal.

        A held coefficient's row and column are zero.
        """
        design = self.panel.design
        owner = self.panel.owner
        free = np.isnan(self.held)
        if not self.panel.has_covariates:
            return np.diag(1.0 * free)
        basis = np.zeros((len(owner), len(owner)))
        for parameter in np.unique(owner[free]):
            block = np.flatnonzero((owner == parameter) & free)
            triangle = np.linalg.qr(design[:, block] / np.sqrt(len(design)), mode="r")
            basis[np.ix_(block, block)] = np.linalg.pinv(triangle, rcond=1e-15)
        return basis

    def hold(self, beta: Floats) -> Floats:
        """Return β with the held coefficients at their values."""
        return beta if self.fixed is None else np.where(np.isnan(self.fixed), beta, self.fixed)

    def evaluate(self, phi: Floats) -> Floats:
        """Return every row's value on its subject's curve, given φ of shape (subjects, k)."""
        out = np.empty(len(self.panel.X))
        self.scheduler.over_curve(evaluate, self.curve.address, self.panel, phi, out, calls=1)
        return out

    def holding(self, fixed: Floats) -> "Problem":
        """Return the problem with other coefficients held."""
        return self._on_same_data(fixed=fixed)

    def with_scales(self, scales: Scales) -> "Problem":
        return self._on_same_data(scales=scales)

    def on(self, panel: Panel) -> "Problem":
        """Return the same curve bound to other data."""
        return replace(self, panel=panel)

    def without_subgroups(self) -> "Problem":
        """Return the problem in which a subject's subgroups all have its own curve."""
        return self.on(self.panel.with_keys(np.zeros((0, 0)))) if self.panel.n_slots else self

    def take(self, subjects: Ints) -> "Problem":
        """Return the problem of these subjects, which may repeat."""
        return self.on(self.panel.take(subjects))

    def alone(self) -> "Problem":
        """Return the problem without threads, for use inside one of them."""
        return self if self.threads.count == 1 else self._on_same_data(threads=Threads())

    def sample(self, size: int) -> Ints:
        """Return a scattered choice of subjects, the same on every call."""
        return np.sort(np.random.default_rng(0).choice(self.n_subjects, size, replace=False))

    def _on_same_data(self, **changes: Any) -> "Problem":
        other = replace(self, **changes)
        vars(other).update({name: getattr(self, name) for name in _OF_THE_DATA})
        return other
