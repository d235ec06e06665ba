"""Time a model from published values: one patient's forecast, and simulated exposures.

python benchmarks/published.py

The peers are what a modeller would write by hand in NumPy and SciPy.
"""

from functools import partial

import numpy as np
import pandas as pd
from peers import in_turns, timed
from scipy import integrate, stats

from sksmsn import SMSNNLMERegressor, curves, dosing, inference

COEF = {"log_cl": 1.4, "log_v": 3.9, "log_ka": 0.2}
D = np.diag([0.09, 0.04, 0.3])
SIGMA2 = 0.02
DOSES = 12.0 * np.arange(6)
REGIMEN = dosing.Regimen(100, interval=12, doses=len(DOSES))
HISTORY = pd.DataFrame({"ID": 1, "TIME": [2.0, 11.5, 35.5], "REGIMEN": REGIMEN})
SAMPLES = np.array([1.9, 0.7, 1.2])
LATER = HISTORY[:1].assign(TIME=71.5)
N_PATIENTS = 10_000
#: The peer's importance sampler needs about so many draws for two digits of a limit.
N_DRAWS = 100_000


def published():
    model = SMSNNLMERegressor(
        curves.compartments(1, oral=True),
        distribution="normal",
        error_model="proportional",
        group_col="ID",
    )
    return model.with_estimates(HISTORY, coef=COEF, D=D, sigma2=SIGMA2)


def level(time, cl, v, ka):
    since = np.maximum(time - DOSES, 0)
    k = cl / v
    return (100 / v * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))).sum(axis=-1)


def population(size):
    return np.exp(np.random.default_rng(0).multivariate_normal(list(COEF.values()), D, size))


def forecast(model):
    patient = model.condition(HISTORY, SAMPLES)
    return patient.predict(LATER)[0], *patient.predict_interval(LATER)[0]


def forecast_by_hand():
    parameters = population(N_DRAWS).T[:, :, None]
    *past, later = (level(time, *parameters) for time in (*HISTORY["TIME"], *LATER["TIME"]))
    past = np.array(past)
    weights = stats.norm.pdf(SAMPLES[:, None], past, SIGMA2**0.5 * past).prod(axis=0)
    noisy = later * np.random.default_rng(1).normal(1, SIGMA2**0.5, N_DRAWS)
    order = noisy.argsort()
    limits = np.interp([0.025, 0.975], weights[order].cumsum() / weights.sum(), noisy[order])
    return np.average(later, weights=weights), *limits


def exposures(model, X, n_samples):
    return (inference.exposure(model, X, 48, 72, n_samples, random_state=0)["auc"].mean(),)


def exposures_by_hand():
    areas = [
        integrate.quad(level, 48, 72, tuple(one), points=[60])[0] for one in population(N_PATIENTS)
    ]
    return (np.mean(areas),)


def compare(title, tools):
    for tool in tools.values():
        tool()
    results = in_turns(*(partial(timed, tool) for tool in tools.values()), rounds=5)
    print(f"{title}: milliseconds, the first's time over that, and the result")
    for label, (seconds, values) in zip(tools, results, strict=True):
        print(
            f"  {label}: {1000 * seconds:.1f}, {results[0][0] / seconds:.1f}, {np.round(values, 3)}"
        )


def main():
    model = published()
    compare(
        "one patient's forecast and interval",
        {"by hand": forecast_by_hand, "sksmsn": partial(forecast, model)},
    )
    cohort = pd.DataFrame({"ID": range(N_PATIENTS), "TIME": 0.0, "REGIMEN": REGIMEN})
    patient = model.condition(HISTORY, SAMPLES)
    compare(
        f"{N_PATIENTS:,} exposures",
        {
            "by hand, the area alone": exposures_by_hand,
            "sksmsn, draws of a new patient": partial(exposures, model, LATER, N_PATIENTS),
            "sksmsn, one draw of each of a cohort": partial(exposures, model, cohort, 1),
            "sksmsn, draws of a known patient": partial(exposures, patient, LATER, N_PATIENTS),
        },
    )


if __name__ == "__main__":
    main()
