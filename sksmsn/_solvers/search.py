"""The default solver: grow the model in stages, trying several starts at each."""

from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._laws import LAWS, Distribution
from sksmsn._solvers import starts
from sksmsn._solvers.fixed_point import Run
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._threads import CHUNK
from sksmsn._typing import Floats

#: The tolerance at which rival starts are compared.
_LOOSE = 1e-5
#: Starts are followed if they come this near the best one on a shared linearisation.
_MARGIN = 3.0
_MOST_FOLLOWED = 4
#: Heavy tails that gain more than this over the normal law are not challenged by skew-normal.
_CLEAR_GAIN = 5.0


def _best(runs: list[Run]) -> Run:
    return max(runs, key=lambda run: (run.converged, run.loglik))


class Search:
    """Fits each distribution from the fits of those that it contains."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings

    def _run(self, theta: Parameters, expansion: Expansion) -> Run:
        run = Run(self.problem, self.structure, theta, expansion)
        return run.advance(max(_LOOSE, self.settings.tol), self.settings)

    def _screen(self, thetas: list[Parameters], expansion: Expansion) -> list[Parameters]:
        """Maximise every start on one linearisation, and keep the distinct, promising maxima."""
        problem = self.problem
        if len(thetas) == 1:
            return thetas
        if thetas[0].skewed and problem.panel.n_subjects > CHUNK:
            sample = problem.sample()
            rows = expansion.rows[problem.panel.rows_of(sample)]
            expansion = Expansion(expansion.phi[sample], rows, expansion.gram[sample])
            problem = problem.take(sample)

        def climb(theta: Parameters) -> Run:
            run = Run(problem, self.structure, theta, expansion)
            run.step(_LOOSE)
            return run

        small = problem.panel.n_subjects <= CHUNK
        runs = problem.threads.map(climb, thetas) if small else [climb(theta) for theta in thetas]
        runs.sort(key=lambda run: -run.loglik)
        kept = runs[:1]
        for run in runs[1:]:
            if runs[0].loglik - _MARGIN < run.loglik < kept[-1].loglik - 1e-3:
                kept.append(run)
        return [run.theta for run in kept[:_MOST_FOLLOWED]]

    def _extend(
        self, distribution: Distribution, thetas: list[Parameters], contained: list[Run]
    ) -> Run:
        """Return the best fixed point from these starts, no worse than any contained fit."""
        expansion = self._parent.expansion
        runs = [self._run(theta, expansion.copy()) for theta in self._screen(thetas, expansion)]
        for simpler in contained:
            if not _best(runs).converged or _best(runs).loglik < simpler.loglik - 1e-3:
                start = starts.embed(simpler.theta, distribution, self.structure.random)
                runs.append(self._run(start, simpler.expansion.copy()))
        best = _best(runs)
        # Fixed points are not maxima of one function, so the simpler fit itself may still win.
        for simpler in contained:
            if simpler.converged and best.loglik < simpler.loglik - 0.01:
                best = simpler
        self.settings.report(1, f"{distribution.name}: log-likelihood {best.loglik:.4f}")
        return best

    def normal(self, betas: list[Floats]) -> Run:
        problem = self.problem
        expansion = problem.linearise(problem.panel.population(betas[0]))
        theta = starts.normal_start(problem, self.structure.random, betas[0], expansion)
        run = self._run(starts.noise_start(problem, theta, self.structure.noise), expansion)
        self.settings.report(1, f"normal: log-likelihood {run.loglik:.4f}")
        return run

    def heavy_tailed(self, normal: Run) -> Run:
        law, nu = self.structure.distribution.law, self.structure.nu
        thetas = [
            starts.tail_start(normal.theta, law, v) for v in (law.starts if nu is None else [nu])
        ]
        self._parent = normal
        return self._extend(Distribution(law, False), thetas, [normal] if nu is None else [])

    def skewed(self, symmetric: Run, distribution: Distribution, rivals: list[Run]) -> Run:
        random = self.structure.random
        theta = starts.embed(symmetric.theta, distribution._replace(skewed=False), random)
        if theta.law != symmetric.theta.law:
            theta = starts.tail_start(symmetric.theta, distribution.law, distribution.law.starts[0])
        directions = starts.skew_directions(len(random), self.settings)
        thetas = starts.skew_starts(self.problem, random, theta, symmetric.expansion, directions)
        self._parent = symmetric
        return self._extend(distribution, thetas, [symmetric, *rivals])

    def fit(self, betas: list[Floats]) -> Fit:
        distribution, random = self.structure.distribution, self.structure.random
        best = normal = self.normal(betas)
        heavy = distribution.law.code != NORMAL
        if heavy:
            best = self.heavy_tailed(normal)
        if distribution.skewed and len(random):
            rivals = []
            if heavy and self.structure.nu is None and best.loglik < normal.loglik + _CLEAR_GAIN:
                rivals.append(self.skewed(normal, Distribution(LAWS[NORMAL], True), []))
            best = self.skewed(best, distribution, rivals)
        fit = best.advance(self.settings.tol, self.settings).result()
        return fit._replace(theta=starts.embed(fit.theta, distribution, random))


def fit_newton(
    problem: Problem, structure: Structure, settings: Settings, betas: list[Floats]
) -> Fit:
    return Search(problem, structure, settings).fit(betas)
