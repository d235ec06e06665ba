"""Whether tests hold their level in a block trial of 24 plots, with no true effects.

python benchmarks/experiments.py [TRIALS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves, inference

MODELS = {
    "normal": {"distribution": "normal"},
    "normal, REML": {"distribution": "normal", "reml": True},
    "skew-t, penalty=1": {"penalty": 1},
}
FACTORS = {"block": list("ABCD"), "N": ["none", "low", "high"], "water": ["dry", "wet"]}
DAYS = [7, 14, 21, 28, 35, 49, 63]


def trial(rng):
    design = pd.MultiIndex.from_product([*FACTORS.values(), DAYS], names=[*FACTORS, "day"])
    X = design.to_frame(index=False)
    X["plot"] = np.arange(len(X)) // len(DAYS)
    asym = 50 + rng.normal(0, 3, X["plot"].nunique())[X["plot"]]
    return X, asym / (1 + np.exp((27 - X["day"]) / 7)) + rng.normal(0, 1.5, len(X))


def error_rates(options, n_trials, seed=0):
    """Return how often each term is significant at 5%, and some pair of N's levels differs."""
    rng = np.random.default_rng(seed)
    model = SMSNNLMERegressor(
        curves.logistic,
        random=["asym"],
        covariates={"asym": "block + N * water"},
        feature_cols=["day"],
        group_col="plot",
        **options,
    )
    errors = []
    for _ in range(n_trials):
        model.fit(*trial(rng))
        pairs = inference.pairwise(model, "asym", "N")
        covered = ((pairs["lower"] < 0) & (pairs["upper"] > 0)).all()
        pvalues = inference.anova(model).loc["asym", "pvalue"]
        errors.append({**~(pvalues >= 0.05), "pairs": not covered})
    return pd.DataFrame(errors).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_trials = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    rates = {name: error_rates(options, n_trials) for name, options in MODELS.items()}
    print((100 * pd.DataFrame(rates).T).round(1))
