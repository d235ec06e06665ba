"""What helps a forecast of each subject's last two rows, on the bundled data.

python benchmarks/forecasts.py
"""

import warnings

import cases
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

HELD_OUT = 2
CONFIDENCE = 0.9


def boosted(case, train):
    """Learn each row from the curve's columns, and from the subject's row k rows before."""
    rows = case.X[case.features].assign(y=case.y)
    by_subject = rows.groupby(case.X.iloc[:, 0], observed=True)
    # A row that lies k ahead has only what came before the held-out ones.
    ahead = [pd.concat([rows[case.features], by_subject.shift(k)], axis=1) for k in (1, 2)]
    usable = [train & one["y"].notna() for one in ahead]
    inputs = np.vstack([one[rows] for one, rows in zip(ahead, usable, strict=True)])
    targets = np.concatenate([case.y[rows] for rows in usable])
    model = HistGradientBoostingRegressor(min_samples_leaf=3, random_state=0).fit(inputs, targets)
    is_last = (by_subject.cumcount(ascending=False) == 0).to_numpy()[:, None]
    return model.predict(np.where(is_last, ahead[1], ahead[0])[~train])


def interval_score(limits, y):
    """Gneiting and Raftery's (2007): the width, with a penalty for each miss."""
    lower, upper = limits.T
    misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return np.mean(upper - lower + 2 / (1 - CONFIDENCE) * misses)


def scores(case):
    ids = case.X.iloc[:, 0]
    train = case.X.groupby(ids, observed=True).cumcount(ascending=False) >= HELD_OUT
    y = case.y[~train]
    last = case.y.where(train).groupby(ids, observed=True).ffill()[~train]
    errors = {"last value": abs(last - y).mean(), "boosting": abs(boosted(case, train) - y).mean()}
    intervals = {}
    serial = {"correlation": "car1", "time_col": case.features[-1]}
    models = {
        "normal": case.estimator(),
        "skew-t": case.estimator("skew-t", penalty=1),
        "normal, car1": case.estimator(**serial),
    }
    for name, model in models.items():
        model.fit(case.X[train], case.y[train])
        errors[name] = abs(model.predict(case.X[~train]) - y).mean()
        limits = model.predict_interval(case.X[~train], confidence=CONFIDENCE)
        intervals[name] = interval_score(limits, y)
    return errors, intervals


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = [*cases.bundled(), cases.simulated(200)]
    results = zip(*map(scores, studies), strict=True)
    for title, rows in zip(["mean absolute error", "interval score"], results, strict=True):
        table = pd.DataFrame(rows, [case.name for case in studies])
        ratios = table.div(table["normal"], axis=0)
        ratios.loc["geometric mean, real data"] = np.exp(np.log(ratios[:-1]).mean())
        print(f"{title}, over the normal model's", ratios.round(2), sep="\n")
