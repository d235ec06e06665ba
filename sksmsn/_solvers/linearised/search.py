"""The default solver: grow the model in stages, trying several starts at each."""

import numpy as np

from sksmsn._components.dispersion import has_light_tails
from sksmsn._components.mixing import LAWS, Distribution
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.panel import LEVEL
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers import starts
from sksmsn._solvers.linearised.alternation import Alternation, fit_at
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.linearised.multistart import LOOSE, Multistart, best_of, discounted_loglik
from sksmsn._solvers.linearised.normal import fit_normal
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._utils.threads import CHUNK

#: Starts are followed if they come this near the best one on a shared linearisation.
_MARGIN, _MOST_FOLLOWED = 3.0, 4
#: Heavy tails that gain more than this over the normal law are not challenged by skew-normal.
_CLEAR_GAIN = 5.0
#: Among very many subjects the stages run on so many, who must have so many rows at every level.
_SAMPLE, _EVERY_LEVEL = 8192, 100


class Search:
    """Fits each distribution from the fits of those that it contains."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings
        self.multistart = Multistart(problem, structure, settings)
        self.lead = np.inf  # the least by which a stage's best has beaten a different fit

    def _screen(self, thetas: list[Parameters], expansion: Expansion) -> list[Parameters]:
        """Maximise every start on one linearisation, and keep the distinct, promising maxima."""
        problem = self.problem
        if len(thetas) == 1:
            return thetas
        if thetas[0].skewed:  # a sample could miss the rare subjects that decide the tails
            problem, expansion = problem.thinned(expansion, CHUNK)

        def climb(theta: Parameters) -> Alternation:
            run = Alternation(problem, self.structure, theta, expansion)
            run.step(LOOSE)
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
        parent: Alternation,
        thetas: list[Parameters],
        contained: list[Alternation],
    ) -> Alternation:
        """Return the best fixed point from these starts, no worse than any contained fit."""
        thetas = [starts.off_plateau(self.problem, theta) for theta in thetas]
        promising = self._screen(thetas, parent.expansion)
        runs = [self.multistart.run(theta, parent.expansion.copy()) for theta in promising]
        for simpler in contained:
            if discounted_loglik(best_of(runs)) < simpler.loglik - 1e-3:
                start = starts.embed(simpler.theta, distribution, self.structure.random)
                runs.append(self.multistart.run(start, simpler.expansion.copy()))
        best = self.multistart.restart(runs, thetas[0])
        # Fixed points are not maxima of one function, so a simpler fit may itself be the best.
        for simpler in contained:
            if discounted_loglik(simpler) > discounted_loglik(best) + 0.01:
                best = simpler
        gaps = [best.loglik - run.loglik for run in runs if run.loglik < best.loglik - 0.1]
        gaps += [best.loglik - simpler.loglik for simpler in contained]
        self.lead = min([self.lead, *gaps])
        self.settings.report(1, f"{distribution.name}: log-likelihood {best.loglik:.4f}")
        return best

    def _heavy_tailed(self, normal: Alternation) -> Alternation:
        law, nu = self.structure.distribution.law, self.structure.nu
        values = law.starts if nu is None else [nu]
        thetas = [starts.tail_start(normal.theta, law, value) for value in values]
        return self._extend(
            Distribution(law, False), normal, thetas, [normal] if nu is None else []
        )

    def _skewed(
        self, distribution: Distribution, symmetric: Alternation, rivals: list[Alternation]
    ) -> Alternation:
        random, theta, law = self.structure.random, symmetric.theta, distribution.law
        if theta.law != law.code:  # the normal fit beat its heavy-tailed one
            theta = starts.tail_start(theta, law, law.starts[0])
        directions = starts.skew_directions(len(random), self.settings)
        thetas = starts.skew_starts(self.problem, random, theta, symmetric.expansion, directions)
        # Where a mixture has become normal it is flat in ν, and could not find tails again.
        if len(law.starts) > 1 and has_light_tails(symmetric.theta):
            values = law.paper_start, *law.starts
            thetas += [starts.tail_start(one.theta, law, nu) for one in rivals for nu in values]
        return self._extend(distribution, symmetric, thetas, [symmetric, *rivals])

    def _grow(self, pooled: Pooled) -> Alternation:
        distribution, random = self.structure.distribution, self.structure.random
        normal, multimodal = fit_normal(self.multistart, pooled)
        best = normal
        heavy = distribution.law.code != NORMAL
        if heavy:
            best = self._heavy_tailed(normal)
        if distribution.skewed and len(random):
            rivals = []
            if heavy and self.structure.nu is None and best.loglik < normal.loglik + _CLEAR_GAIN:
                rivals.append(self._skewed(Distribution(LAWS[NORMAL], True), normal, []))
            best = self._skewed(distribution, best, rivals)
        if multimodal and best is not normal:
            best = self.multistart.search_modes(best)
        return best

    def _from_sample(self, pooled: Pooled) -> Alternation | None:
        """Grow the model on a sample, and go on from there if every stage had a clear winner."""
        problem, (law, skewed) = self.problem, self.structure.distribution
        # A few outlying subjects can give a mixture another maximum, which a sample would miss.
        if problem.n_subjects < 4 * _SAMPLE or len(law.starts) > 1 or not (law.starts or skewed):
            return None
        part = problem.take(problem.sample(_SAMPLE))
        counts = np.count_nonzero(part.panel.design, axis=0).tolist()
        if levels := len(self.structure.noise.levels):
            counts += np.bincount(part.panel.marks[:, LEVEL].astype(int), None, 1 + levels).tolist()
        if min(counts) < _EVERY_LEVEL:
            return None
        search = Search(part, self.structure, self.settings)
        theta = (best := search._grow(pooled)).theta
        if not (best.converged and search.lead > _CLEAR_GAIN):
            return None
        expansion = problem.linearise(problem.panel.population(theta.beta), theta, rough=True)
        if not problem.is_defined(expansion, theta.noise.model):
            return None
        AitkenRelaxation(problem, theta, expansion).iterate(theta, 1, 1e-2)
        run = self.multistart.run(theta, expansion)
        return run if run.converged and run.n_iter > 1 else None

    def fit(self, pooled: Pooled) -> Fit:
        fit = self.multistart.polish(self._from_sample(pooled) or self._grow(pooled))
        theta = starts.embed(fit.theta, self.structure.distribution, self.structure.random)
        if theta is fit.theta:
            return fit
        embedded = fit_at(self.problem, theta, fit.points, fit.converged, fit.n_iter)
        return embedded._replace(curvature=fit.curvature)


def fit_newton(problem: Problem, structure: Structure, settings: Settings, pooled: Pooled) -> Fit:
    search = Search(problem, structure, settings)
    return search.fit(pooled)._replace(rivals=search.multistart.rivals)
