"""Time this checkout beside an earlier commit, in the same run: warm fits, and the first one.

python benchmarks/releases.py COMMIT [--rounds 5] [--skip-first-fit]
python benchmarks/releases.py COMMIT --slow FOLDER

The second form times the slowest differential equations once each, which takes half an hour. Its
FOLDER is that of `studies.py`.

Each side has a process of its own, and they take turns at each fit, since a machine's speed drifts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

HERE = Path(__file__).resolve().parent
#: A quick fit gets more turns, until they have taken this long.
_SECONDS_EACH = 2.0
_SLOW_STUDIES = ("oral_mm", "tmdd", "warfarin_turnover")
_DEPENDENCIES = "import numba, pandas, scipy.stats, sklearn.base, sklearn.model_selection"
_FIRST_FIT = (
    f"{_DEPENDENCIES}; import time; start = time.perf_counter(); "
    "import cases; cases.theophylline().fit('skew-t'); print(time.perf_counter() - start)"
)


def fits():
    """Return each fit by name, as a function of no arguments."""
    from functools import partial

    import cases
    import hard_cases

    from sksmsn import SMSNNLMERegressor, curves, datasets

    found = {}
    for case in [*cases.bundled(), cases.simulated(500), cases.simulated(10_000)]:
        for distribution in ("normal", "skew-t"):
            found[f"{case.name}, {distribution}"] = partial(case.fit, distribution)
    variants = [
        {"distribution": "skew-slash"},
        {"distribution": "skew-contaminated-normal"},
        {"penalty": 1, "covariance": "diag"},
        {"error_model": "combined"},
        {"correlation": "ar1"},
        {"solver": "ecme", "max_iter": 100},
        {"likelihood": "exact"},
        {"likelihood": "exact", "error_model": "combined"},
        {"likelihood": "exact", "random": None},
        {"lower_limit": 2.0},
    ]
    theophylline = cases.theophylline()
    for options in variants:
        model = theophylline.estimator("skew-t", verbose=-1).set_params(**options)
        found[f"theophylline, {options}"] = partial(model.fit, theophylline.X, theophylline.y)
    found["oral dose, 200 subjects, exact"] = partial(
        cases.simulated_oral(200).fit, "skew-t", likelihood="exact"
    )
    model = SMSNNLMERegressor(curves.compartments(1), distribution="normal", group_col="ID")
    found["phenobarbital"] = partial(model.fit, *datasets.load_phenobarb(return_X_y=True))
    options, X, y = hard_cases.ode(0)
    for likelihood in ("linearized", "exact"):
        model = SMSNNLMERegressor(**options, likelihood=likelihood, verbose=-1)
        found[f"ODE, {likelihood}"] = partial(model.fit, X, y)
    return found


def serve():
    """Print the fits' names, and then time each one that standard input names."""
    warnings.simplefilter("ignore")
    known = fits()
    for fit in known.values():
        fit()
    print("|".join(known), flush=True)
    for line in sys.stdin:
        start = time.process_time()
        known[line.strip()]()
        print(time.process_time() - start, flush=True)


def time_slow_fit(name, folder):
    """Print the seconds of a fit and of any standard errors, and its log-likelihood."""
    import myelosuppression
    import study_models

    warnings.simplefilter("ignore")
    if name in _SLOW_STUDIES:
        model, X, y = getattr(study_models, name)(Path(folder, name, "data.csv"))
        model.set_params(likelihood="exact", verbose=-1)
    else:
        model, X, y = myelosuppression.study()
        model.set_params(verbose=-1).fit(X, y)  # compiling its system takes longer than the fit
    start = time.process_time()
    model.fit(X, y)
    fitted = time.process_time()
    if name in _SLOW_STUDIES:
        model.standard_errors()
    print(fitted - start, time.process_time() - fitted, model.loglik_)


def start(source, code, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(HERE)])} | variables
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, cwd=HERE, **pipes)


def warm_fits(sources, rounds):
    servers = [start(source, "import releases; releases.serve()") for source in sources]
    names, _ = (server.stdout.readline().strip().split("|") for server in servers)

    def ask(server, name):
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    print("medians: processor milliseconds before and now, and the ratio within a turn")
    for name in names:
        turns = []
        while len(turns) < rounds or sum(map(sum, turns)) < _SECONDS_EACH:
            turns.append([ask(server, name) for server in servers])
        before, now = map(median, zip(*turns, strict=True))
        ratio = median(later / earlier for earlier, later in turns)
        print(f"{1000 * before:9.1f} {1000 * now:9.1f} {ratio:6.2f}  {name}", flush=True)
    for server in servers:
        server.communicate()


def slow_fits(sources, folder):
    for source in sources:
        start(source, "from sksmsn.__main__ import compile_kernels as run; run()").communicate()
    print("processor seconds of the fit and its errors, and the log-likelihood: before, then now")
    for name in ("myelosuppression", *_SLOW_STUDIES):
        code = f"import releases; releases.time_slow_fit({name!r}, {str(folder.resolve())!r})"
        results = [map(float, start(one, code).communicate()[0].split()) for one in sources]
        print(*("{:7.1f} {:7.1f} {:11.3f}".format(*one) for one in results), name, flush=True)


def first_fits(sources):
    seconds = []
    for source in sources:
        with tempfile.TemporaryDirectory() as cache:
            seconds.append(float(start(source, _FIRST_FIT, NUMBA_CACHE_DIR=cache).communicate()[0]))
    before, now = seconds
    print(f"the first fit: {before:.1f} s before and {now:.1f} s now, {now / before:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--skip-first-fit", action="store_true")
    parser.add_argument("--slow", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = ["git", "archive", args.commit, "sksmsn"]
        packed = subprocess.check_output(archive, cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=packed, check=True)
        if args.slow:
            slow_fits([earlier, HERE.parent], args.slow)
            return
        warm_fits([earlier, HERE.parent], args.rounds)
        if not args.skip_first_fit:
            first_fits([earlier, HERE.parent])


if __name__ == "__main__":
    main()
