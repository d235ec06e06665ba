"""Measure what each of the solver's remedies wins, by fitting with it switched off.

python benchmarks/remedies.py FAMILY [--fits 500] [--first 0] [--likelihood auto] [--only NAME ...]

FAMILY is one of `hard_cases.py`. A fit is repeated only without the remedies that it asked for. A
remedy wins a case if without it the fit fails, does not converge, needs the exact likelihood, ends
lower, loses a warning of another maximum, or gains a warning that its integral is inaccurate. It
loses a case if the same holds the other way round.
"""

import argparse
import time
import warnings
from typing import NamedTuple
from unittest import mock

import pandas as pd
from hard_cases import FAMILIES

from sksmsn import SMSNNLMERegressor
from sksmsn._solvers.controls import Controls
from sksmsn._solvers.remedies import Remedy
from sksmsn.exceptions import IntegrationWarning

#: Log-likelihoods that are closer than this are the same for any use.
SAME = 0.05


class Result(NamedTuple):
    fitted: bool
    converged: bool
    linearised: bool
    loglik: float
    warned_of_other: bool
    accurate: bool
    seconds: float


def attempt(model, X, y, without=None):
    """Return how the fit went, and the remedies that it asked for."""
    asked, allows = set(), Controls.allows

    def switched(controls, remedy):
        if allows(controls, remedy):
            asked.add(remedy)
        return allows(controls, remedy) and remedy != without

    start = time.process_time()
    with mock.patch.object(Controls, "allows", switched), warnings.catch_warnings(record=True) as w:
        warnings.simplefilter("always")
        try:
            model.fit(X, y)
        except (ValueError, IndexError):
            return Result(False, False, False, 0.0, False, False, 0.0), asked
    result = Result(
        fitted=True,
        converged=model.converged_,
        linearised=model.likelihood_ == "linearized",
        loglik=model.loglik_,
        warned_of_other=any("fit about as well" in str(one.message) for one in w),
        accurate=not any(one.category is IntegrationWarning for one in w),
        seconds=time.process_time() - start,
    )
    return result, asked


def advantage(ours, other):
    """Return the first respect in which two results differ, and whether ours is the better."""
    if ours.fitted and other.fitted and not (ours.converged or other.converged):
        return "", 0.0  # both warn, and where each stopped says little
    for name in ("fitted", "converged", "linearised", "loglik", "warned_of_other", "accurate"):
        difference = float(getattr(ours, name)) - float(getattr(other, name))
        if abs(difference) > SAME:
            return name, difference
    return "", 0.0


def measure(cases, remedies, enough):
    """Print each difference, and then the totals. `cases` yields a name, an estimator, X and y."""
    columns = ["used", "won", "lost", "seconds with", "seconds without"]
    totals = pd.DataFrame(0.0, [remedy.value for remedy in remedies], columns)
    for name, model, X, y in cases:
        ours, asked = attempt(model, X, y)
        for remedy in sorted(asked & set(remedies)):
            if totals.loc[remedy, "won"] >= enough:
                continue
            other = attempt(model, X, y, without=remedy)[0]
            respect, difference = advantage(ours, other)
            row = [1, difference > 0, difference < 0, ours.seconds, other.seconds]
            totals.loc[remedy] += pd.Series(row, columns, dtype=float)
            if respect:
                seconds = f"{ours.seconds:.2f} s, {other.seconds:.2f} s without"
                print(f"{remedy} on {name}: {respect} {difference:+.2f}; {seconds}", flush=True)
    print(totals[totals["used"] > 0].round(1).to_string(float_format="{:g}".format))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("--fits", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--likelihood", default="auto")
    parser.add_argument("--only", nargs="+", type=Remedy, default=list(Remedy))
    parser.add_argument("--enough", type=int, default=10, help="wins after which a remedy is left")
    args = parser.parse_args()

    def cases():
        for seed in range(args.first, args.first + args.fits):
            options, X, y = FAMILIES[args.family](seed)
            model = SMSNNLMERegressor(**options, likelihood=args.likelihood, verbose=-1)
            yield f"{args.family} {seed}", model, X, y

    measure(cases(), args.only, args.enough)


if __name__ == "__main__":
    main()
