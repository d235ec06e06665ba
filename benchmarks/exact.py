"""Time exact fits, and the check of the approximation, against the linearised fit.

python benchmarks/exact.py [exact_fits] [check]

ChickWeight is read from R.
"""

import io
import subprocess
import sys
import time
import warnings

import cases
import pandas as pd
from peers import timed

from sksmsn._solvers import driver


def chick_weight():
    export = ["Rscript", "-e", "write.csv(ChickWeight, row.names = FALSE)"]
    data = pd.read_csv(io.BytesIO(subprocess.check_output(export)))
    frames = data[["Chick", "Time"]], data["weight"]
    return cases.growth("ChickWeight", frames, "Time", [340, 16, 8], ["asym", "xmid", "scal"])


def exact_fits():
    print("skew-t fits: linearised, exact, ratio")
    chicks = chick_weight()
    chicks.fit("skew-t", likelihood="exact")
    large = [make(10_000) for make in (cases.simulated, cases.simulated_oral)]
    for case in [cases.theophylline(), chicks, *large]:
        linearised = timed(lambda case=case: case.fit("skew-t", likelihood="linearized"))[0]
        seconds, model = timed(lambda case=case: case.fit("skew-t", likelihood="exact"))
        print(
            f"  {case.name}: {linearised:.3f} s, {seconds:.2f} s, {seconds / linearised:.1f}; "
            f"log-likelihood {model.loglik_:.3f}"
        )


def check():
    print("time of the check, as a share of the rest of the fit: normal, skew-t")
    spent, measure = [], driver.linearisation_shift

    def measured(*arguments):
        start = time.perf_counter()
        shift = measure(*arguments)
        spent.append(time.perf_counter() - start)
        return shift

    driver.linearisation_shift = measured
    sizes = [cases.simulated(500), cases.simulated(10_000), cases.simulated_oral(1000)]
    for case in [*cases.bundled(), *sizes]:
        shares = []
        for distribution in ("normal", "skew-t"):
            spent.clear()
            seconds = timed(lambda case=case, name=distribution: case.fit(name), budget=0.5)[0]
            own = pd.Series(spent).median()
            shares.append(f"{own / (seconds - own):.0%}")
        print(f"  {case.name}: {', '.join(shares)}")
    driver.linearisation_shift = measure


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The exact likelihood would move")
    parts = {part.__name__: part for part in (exact_fits, check)}
    for name in sys.argv[1:] or parts:
        parts[name]()
