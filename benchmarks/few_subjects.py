"""What the penalty gains and costs, and whether intervals cover, with few subjects.

python benchmarks/few_subjects.py [held_out] [recovery] [coverage] [unseen]
"""

import sys
import warnings

import cases
import numpy as np
from scipy import linalg, special
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from sksmsn import SMSNNLMERegressor, curves, datasets


def folds(case, most):
    ids = case.X.iloc[:, 0]
    for train, test in GroupKFold(min(most, ids.nunique())).split(case.X, groups=ids):
        yield (case.X.iloc[train], case.y.iloc[train]), (case.X.iloc[test], case.y.iloc[test])


def held_out(studies=None):
    print("held-out log-likelihood over ten folds, less the t's: skew-t, skew-t with penalty=1")
    for case in studies or cases.bundled():
        models = [
            case.estimator("t"),
            case.estimator("skew-t"),
            case.estimator("skew-t", penalty=1),
        ]
        totals = np.zeros(3)
        for train, test in folds(case, 10):
            totals += [model.fit(*train).log_likelihood(*test) for model in models]
        print(
            f"  {case.name}: {totals[1] - totals[0]:+.1f}, {totals[2] - totals[0]:+.1f}", flush=True
        )


def recovery():
    print("the paper's design, 200 samples: median λ (true 4), MSE of β₁, share on the boundary")
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")
    for n_subjects in (25, 100):
        samples = [datasets.make_logistic_growth(n_subjects, random_state=s) for s in range(200)]
        for penalty in (0, 1):
            fits = [clone(model).set_params(penalty=penalty).fit(*sample) for sample in samples]
            print(
                f"  {n_subjects} subjects, penalty={penalty}: "
                f"{np.median([fit.lambda_[0] for fit in fits]):.1f}, "
                f"{np.mean([(fit.coef_[0] - 200) ** 2 for fit in fits]):.2f}, "
                f"{np.mean([fit.boundary_ for fit in fits]):.0%}"
            )


def coverage(n_samples=400):
    print(
        "coverage of 95% intervals at 2, 12 and 30 h, on data drawn from Theophylline's skew-t fit"
    )
    case, rng = cases.theophylline(), np.random.default_rng(0)
    truth, subject = case.fit("skew-t"), case.X["Subject"].factorize()[0]
    nu, shift = truth.nu_, linalg.sqrtm(truth.D_).real @ truth.delta_
    values, vectors = np.linalg.eigh(truth.D_ - np.outer(shift, shift))
    centring = -np.sqrt(nu / np.pi) * special.poch(nu / 2, -0.5)
    first = case.X.drop_duplicates("Subject")
    later = first.iloc[np.tile(np.arange(12), 3)].assign(Time=np.repeat([2.0, 12.0, 30.0], 12))
    owner, hits = np.tile(np.arange(12), 3), {}

    def curve(phi, X):
        return case.eta(phi.T, X[case.features].to_numpy())

    for _ in range(n_samples):
        spread = np.sqrt(nu / rng.chisquare(nu, 12))
        normal = rng.normal(size=(12, 2)) @ (vectors * np.sqrt(values.clip(0))).T
        b = centring * shift + spread[:, None] * (abs(rng.normal(size=(12, 1))) * shift + normal)
        phi, sd = truth.coef_ + np.column_stack([b, np.zeros(12)]), spread * truth.sigma2_**0.5
        y = rng.normal(curve(phi[subject], case.X), sd[subject])
        own = curve(phi[owner], later)
        targets = {"observation": rng.normal(own, sd[owner]), "curve": own}
        targets["population"] = curve(np.tile(truth.coef_, (36, 1)), later)
        for penalty in (0, 1):
            model = case.estimator("skew-t", penalty=penalty).fit(case.X, y)
            for kind, target in targets.items():
                for plug_in in (False, True)[: 1 + (kind != "population" and not penalty)]:
                    low, high = model.predict_interval(later, kind=kind, plug_in=plug_in).T
                    inside = ((low <= target) & (target <= high)).reshape(3, 12).mean(axis=1)
                    hits.setdefault((kind, penalty, plug_in), []).append(inside)
    for (kind, penalty, plug_in), inside in sorted(hits.items()):
        shares = ", ".join(f"{share:.1%}" for share in np.mean(inside, axis=0))
        print(f"  {kind}, {penalty=}, {plug_in=}: {shares}")


def unseen(studies=None):
    print("coverage of 90% intervals for a subject left out: plug-in, default, with penalty=1")
    shares = []
    for case in studies or cases.bundled():
        if case.X.iloc[:, 0].nunique() <= 14:
            inside = np.zeros(3)
            for train, (X, y) in folds(case, 14):
                plain, penalised = (case.estimator("skew-t", penalty=w).fit(*train) for w in (0, 1))
                for j, model in enumerate([plain, plain, penalised]):
                    low, high = model.predict_interval(X, confidence=0.9, plug_in=j == 0).T
                    inside[j] += np.sum((low <= y) & (y <= high))
            shares.append(inside / len(case.y))
            print(f"  {case.name}:", *(f"{share:.1%}" for share in shares[-1]), flush=True)
    print("  mean:", *(f"{share:.1%}" for share in np.mean(shares, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (held_out, recovery, coverage, unseen)}
    for name in sys.argv[1:] or parts:
        parts[name]()
