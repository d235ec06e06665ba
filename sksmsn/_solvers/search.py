"""The default solver: grow the model in stages, trying several starts at each."""

from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._laws import LAWS, Distribution
from sksmsn._solvers import starts
from sksmsn._solvers.fixed_point import CautiousRun, Run, fit_at
from sksmsn._solvers.follow import Follower
from sksmsn._solvers.modes import Prober
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._threads import CHUNK
from sksmsn._typing import Floats

#: The tolerance at which rival starts are compared, and the iterations that each is first given.
_LOOSE, _PATIENCE = 1e-5, 60
#: A normal fit that takes more iterations than this is nonlinear enough to deserve more starts.
_EASY = 10
#: Starts are followed if they come this near the best one on a shared linearisation.
_MARGIN, _MOST_FOLLOWED = 3.0, 4
#: Heavy tails that gain more than this over the normal law are not challenged by skew-normal.
_CLEAR_GAIN = 5.0
#: Subjects that are probed for other fixed points, and the most restarts spent on finding some.
_PROBED, _MOST_HOPS = 64, 24


def _merit(run: Run) -> float:
    """The log-likelihood, discounted as far as the run is from having earned it."""
    if run.converged:
        return run.loglik
    return run.closest.loglik - 10 - run.closest.gap * run.problem.panel.n_subjects


def _best(runs: list[Run]) -> Run:
    return max(runs, key=_merit)


class Search:
    """Fits each distribution from the fits of those that it contains."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings
        self._brief = settings._replace(max_iter=min(settings.max_iter, _PATIENCE))
        self._multimodal = False

    def _run(self, theta: Parameters, expansion: Expansion, kind: type[Run] = Run) -> Run:
        run = kind(self.problem, self.structure, theta, expansion)
        return run.advance(max(_LOOSE, self.settings.tol), self._brief)

    def _run_from(self, theta: Parameters, points: Floats, kind: type[Run] = Run) -> list[Run]:
        """Return the run from these expansion points, or none if the curve is undefined there."""
        expansion = self.problem.linearise(points, theta.noise.model)
        defined = self.problem.is_defined(expansion, theta.noise.model)
        return [self._run(theta, expansion, kind)] if defined else []

    def _rescue(self, runs: list[Run], theta: Parameters) -> Run:
        """If the best run has not converged, go on with it, then restart with short steps."""
        best = _best(runs)
        if not best.converged and best.gap < 1e-2:
            best.advance(max(_LOOSE, self.settings.tol), self.settings)
        for start in (best.closest.theta, theta):
            if not _best(runs).converged:
                runs += self._run_from(
                    start, self.problem.panel.population(start.beta), CautiousRun
                )
        return _best(runs).rewind()

    def _hop(self, run: Run) -> Run:
        """Move to better fixed points for as long as the subjects' other modes lead to one."""
        hops, improved = 0, run.converged
        while improved:
            improved = False
            for points in Prober(self.problem, run.theta, run.expansion, run.posterior).proposals():
                rival, hops = _best([run, *self._run_from(run.theta, points)]), hops + 1
                if improved := _merit(rival) > _merit(run) + 0.01:
                    run = rival
                if hops == _MOST_HOPS:
                    return run
                if improved:
                    break
        return run

    def _has_other_modes(self, run: Run) -> bool:
        if len(self.structure.random) == 0 or not run.converged:
            return False
        problem, expansion = self.problem.thinned(run.expansion, _PROBED)
        return Prober(
            problem, run.theta, expansion, problem.posterior(run.theta, expansion)
        ).finds_any()

    def _normal_from(self, beta: Floats, noise: Noise, width: float | None = None) -> list[Run]:
        """Run from β; if `width` is given, first fit each subject under a D widened by it."""
        problem = self.problem
        expansion = problem.linearise(problem.panel.population(beta))
        if not problem.is_defined(expansion, noise.model):
            return []
        plain = starts.normal_start(problem, self.structure.random, beta, expansion)
        theta = starts.noise_start(problem, plain, noise)
        if width is not None:
            wide = theta._replace(loadings=width * theta.loadings)
            Follower(problem, wide, expansion).follow(wide, 20, 1e-2)
        return [self._run(theta, expansion)]

    def normal(self, pooled: Pooled) -> Run:
        """Fit the normal model from the pooled fit and, if that was hard going, from elsewhere."""
        noise = self.structure.noise
        runs = self._normal_from(pooled.beta, noise) or self._normal_from(pooled.init, noise)
        if not runs:
            self.problem.require_defined_at_init(pooled.init, noise.model)
        for stone in starts.stepping_stones(noise):
            for run in self._normal_from(pooled.beta, stone):
                theta, points = run.closest.theta, run.closest.points
                runs += self._run_from(starts.noise_start(self.problem, theta, noise), points)
        # Among many subjects, the choice of mode for a few of them hardly moves the estimates.
        first, small = runs[0], self.problem.panel.n_subjects <= CHUNK
        self._multimodal = small and self._has_other_modes(first)
        hard = small and (self._multimodal or first.n_iter > _EASY or not pooled.easy)
        if hard or not first.converged:
            for beta, width in ((pooled.beta, 4.0), (pooled.init, 4.0), (pooled.init, 1.0)):
                runs += self._normal_from(beta, noise, width)
            self._multimodal |= small and any(abs(r.loglik - first.loglik) > 0.05 for r in runs)
        best = self._rescue(runs, runs[0].space.origin)
        best = self._hop(best) if self._multimodal else best
        self.settings.report(1, f"normal: log-likelihood {best.loglik:.4f}")
        return best

    def _screen(self, thetas: list[Parameters], expansion: Expansion) -> list[Parameters]:
        """Maximise every start on one linearisation, and keep the distinct, promising maxima."""
        problem = self.problem
        if len(thetas) == 1:
            return thetas
        if thetas[0].skewed:  # a sample could miss the rare subjects that decide the tails
            problem, expansion = problem.thinned(expansion, CHUNK)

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
        self,
        distribution: Distribution,
        parent: Run,
        thetas: list[Parameters],
        contained: list[Run],
    ) -> Run:
        """Return the best fixed point from these starts, no worse than any contained fit."""
        promising = self._screen(thetas, parent.expansion)
        runs = [self._run(theta, parent.expansion.copy()) for theta in promising]
        for simpler in contained:
            if _merit(_best(runs)) < simpler.loglik - 1e-3:
                start = starts.embed(simpler.theta, distribution, self.structure.random)
                runs.append(self._run(start, simpler.expansion.copy()))
        best = self._rescue(runs, thetas[0])
        # Fixed points are not maxima of one function, so a simpler fit may itself be the best.
        for simpler in contained:
            if _merit(simpler) > _merit(best) + 0.01:
                best = simpler
        self.settings.report(1, f"{distribution.name}: log-likelihood {best.loglik:.4f}")
        return best

    def _heavy_tailed(self, normal: Run) -> Run:
        law, nu = self.structure.distribution.law, self.structure.nu
        values = law.starts if nu is None else [nu]
        thetas = [starts.tail_start(normal.theta, law, value) for value in values]
        return self._extend(
            Distribution(law, False), normal, thetas, [normal] if nu is None else []
        )

    def _skewed(self, distribution: Distribution, symmetric: Run, rivals: list[Run]) -> Run:
        random, theta, law = self.structure.random, symmetric.theta, distribution.law
        if theta.law != law.code:  # the normal fit beat its heavy-tailed one
            theta = starts.tail_start(theta, law, law.starts[0])
        directions = starts.skew_directions(len(random), self.settings)
        thetas = starts.skew_starts(self.problem, random, theta, symmetric.expansion, directions)
        return self._extend(distribution, symmetric, thetas, [symmetric, *rivals])

    def _polish(self, run: Run) -> Fit:
        """Tighten the tolerance, cautiously if the iteration turns out to leave this point."""
        tol, rough, merit = self.settings.tol, run.result(), _merit(run)
        if _merit(run.advance(tol, self.settings)) > merit - 1 or not rough.converged:
            return run.result()
        for retry in self._run_from(rough.theta, rough.points, CautiousRun):
            if _merit(retry.advance(tol, self.settings)) > merit - 1:
                return retry.result()
        return rough._replace(converged=False)

    def fit(self, pooled: Pooled) -> Fit:
        distribution, random = self.structure.distribution, self.structure.random
        best = normal = self.normal(pooled)
        heavy = distribution.law.code != NORMAL
        if heavy:
            best = self._heavy_tailed(normal)
        if distribution.skewed and len(random):
            rivals = []
            if heavy and self.structure.nu is None and best.loglik < normal.loglik + _CLEAR_GAIN:
                rivals.append(self._skewed(Distribution(LAWS[NORMAL], True), normal, []))
            best = self._skewed(distribution, best, rivals)
        if self._multimodal and best is not normal:
            best = self._hop(best)
        fit = self._polish(best)
        theta = starts.embed(fit.theta, distribution, random)
        if theta is fit.theta:
            return fit
        return fit_at(self.problem, theta, fit.points, fit.converged, fit.n_iter)


def fit_newton(problem: Problem, structure: Structure, settings: Settings, pooled: Pooled) -> Fit:
    return Search(problem, structure, settings).fit(pooled)
