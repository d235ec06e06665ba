"""What errors with their own Student t gain against wild rows, and what they cost.

python benchmarks/wild_rows.py [forecasts] [speed] [coverage]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from peers import timed

from sksmsn import SMSNNLMERegressor, curves, datasets

MODELS = {
    "normal": {},
    "t, as in the paper": {"distribution": "t"},
    "t errors, error_nu=4": {"error_distribution": "t", "error_nu": 4},
    "t errors": {"error_distribution": "t"},
}
TRUTH = {"log_cl": -3.2, "log_ka": 0.5, "log_ke": -2.45}
TIMES = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]


def oral(**options):
    model = SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_cl", "log_ka"],
        covariance="diag",
        distribution="normal",
        group_col="Subject",
        verbose=-1,
    )
    return model.set_params(**options)


def simulated(seed, n_subjects=40, wild_share=0.02):
    """Oral doses with normal effects and errors. A wild row is ten times too large or too small."""
    rng = np.random.default_rng(seed)
    subjects = np.arange(n_subjects).repeat(len(TIMES))
    X = pd.DataFrame({"Subject": subjects, "Dose": 4.5, "Time": np.tile(TIMES, n_subjects)})
    truth = oral().with_estimates(X, coef=TRUTH, D=np.diag([0.04, 0.3]), sigma2=0.25)
    y = truth.sample(X, random_state=rng)
    is_wild = rng.uniform(size=len(y)) < wild_share
    return X, np.where(is_wild, y * rng.choice([0.1, 10], len(y)), y)


def forecasts():
    print("Theophylline: mean absolute error of each subject's last two rows, clean and slipped")
    X, y = datasets.load_theoph(return_X_y=True)
    place = X.groupby("Subject").cumcount()
    early = place < 9
    for name, options in MODELS.items():
        model = oral(**options).fit(X[early], y[early])
        errors = [
            abs(model.condition(X[early], one[early]).predict(X[~early]) - y[~early]).mean()
            for one in [y, *(y.mask(place == j, 10 * y) for j in range(9))]
        ]
        print(f"  {name}: {errors[0]:.2f}, {np.mean(errors[1:]):.2f}", flush=True)


def speed():
    print(
        "seconds of the exact fit with normal errors, and t errors against that: ν = 4, estimated"
    )
    studies = {
        "Theophylline": datasets.load_theoph(return_X_y=True),
        "200 subjects, clean": simulated(0, 200, 0),
        "200 subjects, 2% wild": simulated(0, 200),
    }
    for name, data in studies.items():
        for distribution in "normal", "skew-t":
            seconds = []
            for options in {}, MODELS["t errors, error_nu=4"], MODELS["t errors"]:
                model = oral(distribution=distribution, likelihood="exact", **options)
                seconds.append(timed(partial(model.fit, *data))[0])
            ratios = ", ".join(f"{one / seconds[0]:.1f}×" for one in seconds[1:])
            print(f"  {name}, {distribution}: {seconds[0]:.2f}; {ratios}", flush=True)


def errors_and_coverage(options, n_studies):
    """Return each coefficient's mean error, that mean's own error, and its intervals' coverage."""
    truth = pd.Series(TRUTH)
    errors = []
    covered = []
    for seed in range(n_studies):
        model = oral(**options).fit(*simulated(seed))
        limits = model.conf_int().loc[truth.index]
        errors.append(model.coef_ - truth)
        covered.append((limits["lower"] < truth) & (truth < limits["upper"]))
    errors = pd.DataFrame(errors)
    columns = {"bias": errors.mean(), "sem": errors.sem(), "sd": errors.std()}
    return pd.DataFrame(columns | {"coverage": pd.DataFrame(covered).mean()})


def coverage():
    print("400 studies of 40 subjects, with 2% of the rows off by a factor of ten")
    for name, options in reversed(MODELS.items()):
        print(name, errors_and_coverage(options, 400).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    oral(error_distribution="t", error_nu=4).fit(*simulated(0))  # which compiles what is needed
    for part in sys.argv[1:] or ["forecasts", "speed", "coverage"]:
        {"forecasts": forecasts, "speed": speed, "coverage": coverage}[part]()
