"""A curve bound to data: the operations that every solver is built from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sksmsn._components.error_models import INDEPENDENT
from sksmsn._components.mixing import Distribution, pad
from sksmsn._components.penalty import penalty_at
from sksmsn._eta import explain_failure
from sksmsn._eta.native import Native
from sksmsn._eta.native_system import NativeSystem
from sksmsn._kernels.coordinates import Coordinates
from sksmsn._kernels.likelihood import Posterior, fill_posterior
from sksmsn._kernels.linearise import evaluate, linearise
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.noise import CONSTANT, VANISHING, row_scales
from sksmsn._kernels.panel import LEVEL, Panel
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._kernels.subject import fill_whitened_grams
from sksmsn._utils.threads import CHUNK, Threads
from sksmsn._utils.typing import Floats, Ints

#: The seconds that one call of a kernel should take at most.
_LONGEST = 0.1
#: The seconds of work above which even a few subjects are shared among threads, and above which
#: each thread takes several turns, to even out subjects of unequal cost.
_WORTH_SHARING, _WORTH_EVENING = 3e-4, 0.02
_NO_SIGMAS = np.zeros(0)


class Structure(NamedTuple):
    """Which model is to be fitted."""

    distribution: Distribution
    nu: Floats | None  # None where ν is estimated
    random: Ints
    blocks: Ints | None  # each random effect's block of D, or None if that is full
    noise: Noise
    penalty: float = 0.0

    @property
    def tail_penalty(self) -> float:
        """The weight of the penalty's term in ν, which is a constant if ν is held."""
        return self.penalty if self.nu is None else 0.0

    def penalty_at(self, theta: Parameters) -> float:
        return penalty_at(theta, self.random, self.penalty, self.tail_penalty)

    def holding(self, theta: Parameters) -> Parameters:
        """Return `theta` with ν at its fixed value, if it has one."""
        return theta if self.nu is None else theta._replace(nu=pad(self.nu))


class Settings(NamedTuple):
    """How hard to try, and where to report progress."""

    tol: float
    max_iter: int
    n_init: int | None
    random_state: Any
    report: Callable[[int, str], None]
    solver: str = "newton"
    likelihood: str = "linearized"
    integration_tol: float = 1e-3


class Curvature(NamedTuple):
    """The linearised likelihood around its maximum x."""

    space: Coordinates
    x: Floats
    inverse: Floats  # of minus the Hessian
    expansion: Expansion


class Rival(NamedTuple):
    """Another point that a search came to."""

    theta: Parameters
    points: Floats
    gain: float  # its log-likelihood less the fit's, under the same distribution
    converged: bool
    held: bool = False  # whether a coefficient was held there, so that it is no maximum
    coefficient: int = 0  # the one in which it differs most


class Fit(NamedTuple):
    """A solver's result."""

    theta: Parameters
    posterior: Posterior
    points: Floats  # (subjects, k): the linearised model's conditional means
    scale: Floats  # (k,): see `parameter_scale`
    converged: bool
    n_iter: int
    ridge: Floats | None = None  # see `find_ridge`
    curvature: Curvature | None = None  # if the solver has it at hand
    rivals: tuple[Rival, ...] = ()  # see `close_rivals`

    def objective(self, structure: Structure) -> float:
        """Return the log-likelihood with any penalty."""
        return float(self.posterior.loglik.sum()) + structure.penalty_at(self.theta)


def _root_mean_square(y: Floats) -> float:
    return float(np.sqrt(np.einsum("i,i", y, y) / max(len(y), 1))) or 1.0


@dataclass
class Problem:
    """A curve, a panel, and the finite-difference step for each curve parameter."""

    curve: Native
    panel: Panel
    steps: Floats
    threads: Threads
    #: The values at which some coefficients are held, and NaN for the others.
    fixed: Floats | None = None
    #: What is known of the curve: that it is linear in its parameters, and that it has no kink.
    is_linear: bool = False
    is_smooth: bool = False

    @cached_property
    def n_subjects(self) -> int:
        return self.panel.n_subjects

    @cached_property
    def held(self) -> Floats:
        return np.full(len(self.panel.owner), np.nan) if self.fixed is None else self.fixed

    def holding(self, fixed: Floats) -> "Problem":
        return replace(self, fixed=fixed)

    def hold(self, beta: Floats) -> Floats:
        """Return β with the held coefficients at their values."""
        return beta if self.fixed is None else np.where(np.isnan(self.fixed), beta, self.fixed)

    @cached_property
    def is_censored(self) -> bool:
        return self.panel.is_censored

    def _by_level(self, values: Floats) -> list[Floats]:
        """Split per-row values by the levels of `error_by`, up to the last that is present."""
        if not self.panel.marks.shape[1]:
            return [values]
        codes = self.panel.marks[:, LEVEL]
        return [values[codes == code] for code in range(1 + int(codes.max(initial=0)))]

    @cached_property
    def levels(self) -> list[float]:
        """The typical size of a response at each level of `error_by`."""
        return [_root_mean_square(y) for y in self._by_level(self.panel.y)]

    @property
    def level(self) -> float:
        return self.levels[0]

    @cached_property
    def size(self) -> float:
        """The typical size of a response, in the rows' units."""
        if not self.panel.marks.shape[1]:
            return self.level
        return _root_mean_square(self.panel.scaled(self.panel.y))

    @cached_property
    def spread(self) -> float:
        """The responses' standard deviation in those units, unless a few have blown it up."""
        y = self.panel.y
        if self.panel.marks.shape[1]:
            means = np.array([part.mean() if len(part) else 0.0 for part in self._by_level(y)])
            y = self.panel.scaled(y - means[self.panel.marks[:, LEVEL].astype(np.int64)])
        some = np.sort(y[:: 1 + len(y) // 1000])
        bulk = 100 * float(some[-1 - len(some) // 10] - some[len(some) // 10]) or np.inf
        return max(min(float(y.std()), bulk), 1e-8 * self.size)

    @cached_property
    def fewest_rows(self) -> int:
        return int(self.panel.sizes.min())

    @cached_property
    def basis(self) -> Floats:
        """A change of β's basis that makes each parameter's covariates orthonormal.

        A held coefficient's row and column are zero.
        """
        design, owner = self.panel.design, self.panel.owner
        free = np.isnan(self.held)
        if len(owner) == self.panel.n_parameters:
            return np.diag(1.0 * free)
        basis = np.zeros((len(owner), len(owner)))
        for parameter in np.unique(owner[free]):
            block = np.flatnonzero((owner == parameter) & free)
            triangle = np.linalg.qr(design[:, block] / np.sqrt(len(design)), mode="r")
            basis[np.ix_(block, block)] = np.linalg.pinv(triangle, rcond=1e-15)
        return basis

    def over_subjects(self, kernel: Callable[..., Any], *args: Any) -> list[Any]:
        """Run a kernel that does not call the curve."""
        return self.threads.over(self.n_subjects, kernel, *args)

    def over_curve(
        self, kernel: Callable[..., Any], *args: Any, calls: float, size: int | None = None,
        chunk: int = CHUNK, bounded: bool = False,
    ) -> list[Any]:  # fmt: skip
        """Run a kernel that calls the curve about `calls` times for each of `size` subjects.

        Its ranges are short enough for Ctrl-C to be heard, and if `bounded` no longer than `chunk`.
        They vary from run to run, so the kernel must not sum over them.
        """
        curve, panel = self.curve, self.panel
        rows = 1 + len(panel.X) / self.n_subjects
        seconds = calls * rows * (curve.seconds_per_row or 1e-7)
        size = self.n_subjects if size is None else size
        threads = self.threads if self.threads.count == 1 or curve.is_compiled else Threads()
        most = min(chunk if bounded else size, 1 + int(_LONGEST / seconds))
        # A cheap curve's timing is mostly the overhead of calling it from Python.
        work = size * seconds * (1.0 if curve.is_costly else 0.1)
        if threads.count > 1 and work > _WORTH_SHARING:
            most = min(most, -(-size // (threads.count * (4 if work > _WORTH_EVENING else 1))))
        results = threads.over(size, kernel, *args, chunk=chunk, most=most) if size else []
        curve.warn_if_slow(again=False)
        return results

    def sample(self, size: int) -> Ints:
        """Return a fixed, scattered choice of subjects."""
        return np.sort(np.random.default_rng(0).choice(self.panel.n_subjects, size, replace=False))

    def thinned(self, expansion: Expansion, size: int) -> tuple["Problem", Expansion]:
        """Return the problem and its expansion on at most `size` subjects."""
        if self.panel.n_subjects <= size:
            return self, expansion
        chosen = self.sample(size)
        rows = expansion.rows[self.panel.rows_of(chosen)]
        return self.take(chosen), Expansion(expansion.phi[chosen], rows, expansion.gram[chosen])

    def on(self, panel: Panel) -> "Problem":
        """Return the same curve bound to other data."""
        return replace(self, panel=panel)

    def integrator_errors(self, theta: Parameters, phi: Floats, other: Native) -> Floats:
        """Return how far each row moves under other tolerances, in its error's scale."""
        fitted = self.evaluate(phi)
        moves = abs(replace(self, curve=other).evaluate(phi) - fitted)
        with np.errstate(all="ignore"):
            scaled = moves / row_scales(theta.noise, self.panel, fitted) / theta.sigma2**0.5
        return np.where(moves == 0, 0.0, scaled)

    def loosened(self, theta: Parameters, phi: Floats, tol: float) -> "Problem":
        """Return the problem with looser tolerances, if they move log-likelihoods within `tol`."""
        if isinstance(self.curve, NativeSystem) and self.curve.is_costly:
            for curve in map(self.curve.with_tolerances, (100.0, 10.0)):
                errors = self.integrator_errors(theta, phi, curve)
                if errors @ errors < tol**2 * len(phi) and len(errors):
                    return replace(self, curve=curve)
        return self

    def alone(self) -> "Problem":
        """Return the problem without threads, for use inside one of them."""
        return replace(self, threads=Threads())

    def take(self, subjects: Ints) -> "Problem":
        return self.on(self.panel.take(subjects))

    def evaluate(self, phi: Floats) -> Floats:
        """Return every row's value on its subject's curve."""
        out = np.empty(len(self.panel.X))
        self.over_curve(evaluate, self.curve.address, self.panel, phi, out, calls=1)
        return out

    def linearise(
        self, phi: Floats, theta: Parameters | None = None, weights: Floats | None = None,
        rough: bool = False,
    ) -> Expansion:  # fmt: skip
        """Expand each subject's curve at its row of `phi`.

        Only censored rows need `theta`, and the subjects' `weights` û, which are found if not
        given. Without `theta`, such a row counts only if the curve is short of its limit.
        `rough` derivatives cost half as much, and have about five digits.
        """
        size, k = phi.shape
        rows = np.empty((len(self.panel.X), k + 2 + 2 * self.is_censored))
        expansion = Expansion(np.zeros((size, k)), rows, np.zeros((size, k + 1, k + 1)))
        self.move(expansion, phi, theta, weights, guarded=False, rough=rough)
        if self.is_censored and theta is not None and theta.law != NORMAL and weights is None:
            for _ in range(2):
                weights = self.posterior(theta, expansion).weight
                self.move(expansion, np.zeros(phi.shape), theta, weights, guarded=False)
        return expansion

    def tilted(self, theta: Parameters, expansion: Expansion, weights: Floats) -> Expansion:
        """Return the expansion whose posterior allows for an error's scale following the curve.

        The paper's holds that scale still, so it misses the exact mode even with many rows.
        """
        if theta.noise.model == CONSTANT:
            return expansion
        tilted = expansion.copy()
        self.move(tilted, np.zeros(tilted.phi.shape), theta, weights, guarded=False, tilted=True)
        return tilted

    def move(
        self, expansion: Expansion, move: Floats, theta: Parameters | None,
        weights: Floats | None, guarded: bool = True, tilted: bool = False, rough: bool = False,
    ) -> None:  # fmt: skip
        noise, sigmas = INDEPENDENT if theta is None else theta.noise, _NO_SIGMAS
        if theta is not None and (tilted or self.is_censored):
            known = np.ones(len(move)) if weights is None else np.where(weights > 0, weights, 1.0)
            sigmas = np.sqrt(theta.sigma2 / known)
        arguments = self.curve.address, self.panel, self.steps, noise, sigmas, expansion, move
        calls = (2 - rough) * len(self.steps) + 1
        self.over_curve(linearise, *arguments, guarded, tilted, rough, calls=calls)

    def jacobian(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the curve's own derivatives, of shape (rows, k), and its values."""
        plain = self.panel._replace(marks=np.empty((len(self.panel.y), 0)))
        rows = self.on(plain).linearise(phi).rows
        return rows[:, :-2], rows[:, -1].copy()

    def posterior(self, theta: Parameters, expansion: Expansion) -> Posterior:
        size, k = expansion.phi.shape
        out = Posterior(np.empty(size), np.empty((size, k)), np.empty(size), np.empty(size))
        self.over_subjects(fill_posterior, theta, self.panel, expansion, out)
        return out

    def precisions(self, theta: Parameters, expansion: Expansion, subjects: Ints) -> Floats:
        """Return these subjects' Gram matrices, weighted by the errors' precision."""
        out = np.empty((len(subjects), *expansion.gram.shape[1:]))
        fill_whitened_grams(theta.noise, self.panel, expansion, subjects, out)
        return out / theta.sigma2

    def _without_scale(self, expansion: Expansion) -> np.ndarray:
        """Mark the rows where the curve is zero, unless their censoring agrees with that."""
        zero = expansion.rows[:, -1] == 0
        return zero & (self.panel.sides * self.panel.y <= 0) if self.is_censored else zero

    def is_defined(self, expansion: Expansion, error_model: int) -> bool:
        """Whether the model can be evaluated at these expansion points."""
        has_scale = error_model not in VANISHING or not self._without_scale(expansion).any()
        return bool(has_scale and np.isfinite(expansion.gram.sum()))

    def require_defined_at_init(self, beta: Floats, error_model: int) -> Expansion:
        expansion = self.linearise(self.panel.population(beta))
        fix = "Choose init so that the curve is defined for every row."
        self.require_defined(expansion, error_model, "init", fix)
        return expansion

    def require_defined(self, expansion: Expansion, error_model: int, where: str, fix: str) -> None:
        """Raise, naming the cause, unless `is_defined`."""
        if not np.isfinite(expansion.gram.sum()):
            i = int(np.isfinite(expansion.gram.sum(axis=(1, 2))).argmin())
            raise explain_failure(self.curve, expansion.phi[i], self.panel, i, where, fix)
        if not self.is_defined(expansion, error_model):
            row = self.panel.features[self._without_scale(expansion).argmax()]
            raise ValueError(
                f"The fitted value is zero for the row {row.tolist()}, so proportional and power "
                "errors have no variance there and the model is undefined. "
                'Use error_model="combined", or leave out the rows where the curve must be zero.'
            )

    def require_finite(self, phi: Floats, values: Floats, where: str) -> Floats:
        """Return per-row `values`, or raise for the first subject that has one not finite."""
        # The log of a concentration is rightly minus infinity before the first dose arrives.
        valid = values < np.inf if isinstance(self.curve, NativeSystem) else np.isfinite(values)
        if valid.all():
            return values
        i = self.panel.subject[np.argwhere(~valid)[0, 0]]
        fix = "Check these rows of X, or write eta in parameters that cannot leave its domain."
        raise explain_failure(self.curve, phi[i], self.panel, i, where, fix)
