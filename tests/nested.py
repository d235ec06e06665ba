"""Two levels in their slow and obvious form, by way of `dense.py`.

Frames have the columns ``id``, ``visit`` and ``t``. Nothing here uses the package's code.
"""

from dataclasses import dataclass, field, replace

import dense
import numpy as np
import pandas as pd
from scipy import linalg, special, stats

#: A subgroup's times are moved this far from the last one's, so that their errors are independent.
APART = 200.0


@dataclass(frozen=True)
class TwoLevels:
    outer: dense.Population = field(default_factory=dense.Population)
    inner: tuple = (0, 2)
    D: np.ndarray = field(default_factory=lambda: np.array([[30.0, 0.8], [0.8, 0.08]]))

    def under(self, distribution, **changes):
        return replace(self, outer=replace(self.outer.under(distribution), **changes))

    def options(self, **changes):
        own = {"subgroup_col": "visit", "subgroup_covariance": "full", "feature_cols": ["t"]}
        return self.outer.options(subgroup_random=list(self.inner), **own | changes)

    def as_fitted(self, model):
        return replace(self, outer=self.outer.as_fitted(model), D=model.subgroup_D_)

    def estimates(self):
        outer = self.outer
        return {
            "coef": {f"phi{j}": value for j, value in enumerate(outer.beta)},
            "D": outer.D,
            "subgroup_D": self.D,
            "sigma2": outer.sigma2,
            "lambda_": outer.lam,
            "nu": outer.nu,
            "error_params": outer.theta or None,
            "correlation_params": outer.rho,
        }

    def joint(self, rows):
        """Return one subject's model as one of one level, its rows for that, and its labels."""
        outer = self.outer
        slots, labels = pd.factorize(rows["visit"], sort=True)
        k, r, m = len(outer.beta), len(self.inner), len(labels)

        def eta(phi, X):
            slot, t = np.divmod(X[:, 0], APART)
            own = list(phi[:k])
            for a, j in enumerate(self.inner):
                own[j] = own[j] + sum(phi[k + r * s + a] * (slot == s) for s in range(m))
            return outer.eta(own, t[:, None])

        population = replace(
            outer,
            eta=eta,
            beta=(*outer.beta, *np.zeros(r * m)),
            random=(*outer.random, *range(k, k + r * m)),
            D=linalg.block_diag(outer.D, *[self.D] * m),
            skewness=(*outer.lam, *np.zeros(r * m)),
        )
        return population, rows.assign(t=rows["t"] + APART * slots), labels

    def draw(self, rows, size, rng):
        population, moved, _ = self.joint(rows)
        return population.draw(moved, size, rng)

    def simulate(self, n_subjects, seed, most=4):
        """Simulate subjects with 1 to `most` subgroups of 2 to 7 rows, and shuffle the rows."""
        rng = np.random.default_rng(seed)
        parts = []
        for i in range(n_subjects):
            visits = [
                pd.DataFrame({"id": i, "visit": label, "t": _times(rng)})
                for label in rng.choice(list("abcdef"), 1 + i % most, replace=False)
            ]
            rows = pd.concat(visits)
            parts.append(rows.assign(y=self.draw(rows, 1, rng)[0]))
        frame = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)
        return frame.drop(columns="y"), frame["y"].to_numpy()

    def linearised(self, model, X, y):
        """Yield Theorems 1 and 3 for each subject, at the model's effects, and those effects."""
        for rows, own, b in dense.subjects(model, X, y):
            population, moved, labels = self.joint(rows)
            inner = model.subgroup_effects_.loc[rows["id"].iloc[0]].loc[labels]
            effects = np.append(b, inner.to_numpy())
            yield dense.Linearised(population, moved, own, effects), effects

    def integral(self, rows, y, lower_limit=-np.inf, then=None):
        """Integrate one subject on grids, for one effect at each level and independent errors.

        Given U and the subject's effect, the subgroups are independent. `then` is a row and a
        value, whose event of lying below that value joins the data.
        """
        outer = self.outer
        limits = np.where(y <= lower_limit, lower_limit, np.nan)
        if then is not None:
            rows, y, limits = (
                pd.concat([rows, then[0]]),
                np.append(y, 0),
                np.append(limits, then[1]),
            )
        grid = np.sinh(np.linspace(-3.6, 3.6, 141))
        log_steps = np.log(np.gradient(grid))
        u, log_prior = (part[:, None, None] for part in outer.mixing_rule(40))
        w = grid[:, None]
        total = log_prior + np.log(2) + special.log_ndtr(outer.lam[0] * w * np.sqrt(u))
        total = total + stats.norm.logpdf(w, 0, u**-0.5) + log_steps[:, None]
        phi = list(outer.beta)
        phi[outer.random[0]] = phi[outer.random[0]] + outer.location[0] + w * outer.D[0, 0] ** 0.5
        phi[self.inner[0]] = phi[self.inner[0]] + grid * self.D[0, 0] ** 0.5
        for own in rows.groupby("visit").indices.values():
            logs = stats.norm.logpdf(grid, 0, u**-0.5) + log_steps + 0 * w
            for j in own:
                with np.errstate(over="ignore"):
                    f = outer.eta(phi, rows[["t"]].to_numpy()[j : j + 1])
                scale = np.sqrt(outer.sigma2 / u) * np.maximum(outer.error_scale(f), 1e-50)
                if np.isnan(limits[j]):
                    logs += -0.5 * ((y[j] - f) / scale) ** 2 - np.log(np.sqrt(2 * np.pi) * scale)
                else:
                    logs += special.log_ndtr((limits[j] - f) / scale)
            total = total + special.logsumexp(logs, axis=2, keepdims=True)
        return special.logsumexp(total)


def _times(rng):
    return np.sort(rng.choice(np.arange(2.0, 21), rng.integers(2, 8), replace=False))
