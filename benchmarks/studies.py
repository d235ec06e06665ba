"""Fit the studies in a folder, and compare each with its reference log-likelihoods.

    python benchmarks/studies.py FOLDER [STUDY ...]

FOLDER has a folder for each study of `study_models.py` that is to be run, with ``data.csv`` and
``case.json``. In that file, ``reference`` has another tool's result, and ``verified`` the exact
log-likelihoods that were found independently.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

from study_models import STUDIES


def _finest(entry):
    """Of the values by several rules, the last is by the largest."""
    return list(entry.values())[-1] if isinstance(entry, dict) else entry


def highest_exact(verified):
    """Return the highest exact log-likelihood known for the study's own model."""
    found = [_finest(value) for key, value in verified.items() if key.startswith("exact_loglik")]
    for key in ("independent_exact_maximum", "first_start", "at_NONMEM_estimates"):
        part = verified.get(key, {})
        found += [_finest(part[name]) for name in part if name.endswith(("loglik", "reference"))
                  and "loglik" in name]  # fmt: skip
    return max(found)


def run(study, folder, options):
    case = json.loads((folder / "case.json").read_text())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, X, y = study(folder / "data.csv")
        references = {"exact": highest_exact(case["verified"])}
        if model.lower_limit is None:  # only nlme's approximation is the same as ours
            is_nlme = "R nlme" in case["reference"]["tool"]
            references = {
                "linearized": case["reference"]["loglik"] if is_nlme else None
            } | references
        for likelihood, reference in references.items():
            if options.likelihood in (None, likelihood):
                model.set_params(
                    likelihood=likelihood, n_jobs=options.n_jobs, verbose=options.verbose
                )
                seconds = []
                while len(seconds) < 2 and sum(seconds) < 10:  # the first may include compiling
                    start = time.perf_counter()
                    model.fit(X, y)
                    seconds.append(time.perf_counter() - start)
                gap = (
                    ""
                    if reference is None
                    else f"{model.loglik_ - reference:+8.3f} from {reference}"
                )
                print(
                    f"{study.__name__:20} {likelihood:10} {seconds[-1]:8.2f} s  "
                    f"{'' if model.converged_ else 'NOT CONVERGED '}{model.loglik_:11.3f} {gap}",
                    flush=True,
                )
    for message in dict.fromkeys(str(one.message) for one in caught):
        print(f"    {message}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--likelihood", choices=["linearized", "exact"])
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--verbose", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.names) - {study.__name__ for study in STUDIES}:
        parser.error(f"there is no model for {sorted(unknown)}")
    for study in STUDIES:
        folder = options.folder / study.__name__
        if study.__name__ in options.names or (not options.names and folder.exists()):
            run(study, folder, options)


if __name__ == "__main__":
    main()
