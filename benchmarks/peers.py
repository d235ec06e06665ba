"""Time one normal fit by each tool. Each function returns seconds and the log-likelihood."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from cases import logistic

_R_SCRIPT = """
library(nlme)
data <- read.csv("{path}")
data$id <- factor(data$id)
seconds <- c()
while (sum(seconds) < 0.7) {{
  start <- Sys.time()
  fit <- suppressWarnings(nlme(
    y ~ {formula}, data, fixed = {fixed} ~ 1, random = list(id = {structure}({random} ~ 1)),
    start = c({start})))
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}}
cat(median(seconds), sprintf("%.6f", logLik(fit)))
"""


def timed(function, budget=0.7):
    """Call `function` until the budget is spent; return the median time and the last result."""
    seconds = []
    while sum(seconds) < budget:
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def in_turns(*tools, rounds=3):
    """Time the tools in turn, and return each one's best round, since a machine's speed drifts.

    A tool that takes over a second is timed once.
    """
    results = [[tool()] for tool in tools]
    for _ in range(rounds - 1):
        for tool, found in zip(tools, results, strict=True):
            if found[0] is not None and found[0][0] < 1:
                found.append(tool())
    return [min(found, key=lambda result: result and result[0]) for found in results]


def run_r(script):
    """Return the numbers that a script prints."""
    run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(" ".join(run.stderr.split()))
    return tuple(map(float, run.stdout.split()))


def _frame(case):
    return case.X[case.features].assign(id=case.X.iloc[:, 0], y=case.y)


def nlme(case):
    """R's nlme with its default control. Starting R and reading the data are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        _frame(case).to_csv(path, index=False)
        script = _R_SCRIPT.format(
            path=path.as_posix(),
            formula=case.formula,
            fixed=" + ".join(case.init),
            random=" + ".join(case.random),
            structure="pdDiag" if case.covariance == "diag" else "pdLogChol",
            start=", ".join(map(str, case.init.values())),
        )
        return run_r(script)


def pynlme(case):
    """pynlme with the faster of its two conventions, R's."""
    from pynlme import nlmefit

    q = len(case.random)
    data = (
        case.X[case.features].to_numpy(float),
        case.y.to_numpy(),
        case.X.iloc[:, 0].factorize()[0],
    )
    options = {
        "REParamsSelect": [1 + list(case.init).index(name) for name in case.random],
        "CovPattern": np.eye(q) if case.covariance == "diag" else np.ones((q, q)),
        "compat": "r",
    }
    init = np.array(list(case.init.values()), dtype=float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, fit = timed(lambda: nlmefit(*data, None, case.eta, init, **options))
    return seconds, fit[2].logl


def mixedlm(case):
    """mixedlm, on the logistic model that it has compiled in; None for other curves."""
    from mixedlm import nlmer
    from mixedlm.nlme import SSlogis

    if case.eta is not logistic:
        return None
    frame = _frame(case)
    options = {
        "random_params": [list(case.init).index(name) for name in case.random],
        "start": dict(zip(SSlogis().param_names, case.init.values(), strict=True)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, fit = timed(
            lambda: nlmer(SSlogis(), frame, case.features[0], "y", "id", **options)
        )
    return seconds, fit.logLik().value
