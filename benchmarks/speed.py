"""Time whole warm fits beside nlme, pynlme and mixedlm, on the same data in the same run."""

import warnings
from functools import partial

import cases
import peers
from scipy.stats import gmean

DISTRIBUTIONS = "normal", "skew-t", "skew-slash"
PEERS = peers.nlme, peers.pynlme, peers.mixedlm


def time_fit(case, distribution):
    case.fit(distribution)
    seconds, model = peers.timed(lambda: case.fit(distribution))
    return seconds, model.loglik_


def time_peer(case, peer):
    try:
        return peer(case)
    except Exception as error:
        print(f"  {peer.__name__:18} failed: {error}")
        return None


def show(label, seconds, loglik):
    print(f"  {label:18} {1000 * seconds:10.1f} ms   log-likelihood {loglik:.3f}", flush=True)


def compare(case):
    """Print each tool's time, and return our ratios."""
    print(case.name)
    ours, theirs = {}, {}
    tools = {name: partial(time_fit, case, name) for name in DISTRIBUTIONS}
    tools |= {peer.__name__: partial(time_peer, case, peer) for peer in PEERS}
    for name, result in zip(tools, peers.in_turns(*tools.values()), strict=True):
        if result is not None:
            (ours if name in DISTRIBUTIONS else theirs)[name] = result[0]
            show(f"sksmsn {name}" if name in DISTRIBUTIONS else name, *result)
    nlme = theirs.get("nlme", float("nan"))
    return [
        nlme / ours["normal"],
        min(theirs.values()) / ours["normal"],
        nlme / ours["skew-t"],
        ours["skew-slash"] / ours["skew-t"],
    ]


def main():
    rows = {case.name: compare(case) for case in cases.bundled()}
    rows["geometric mean of these"] = gmean(list(rows.values()), nan_policy="omit")
    rows |= {case.name: compare(case) for case in map(cases.simulated, (500, 10_000))}
    titles = ["nlme / normal", "fastest / normal", "nlme / skew-t", "skew-slash / skew-t"]
    print(f"\n{'Ratios of times':28}", *(f"{title:>20}" for title in titles))
    for name, ratios in rows.items():
        print(f"{name:28}", *(f"{ratio:20.1f}" for ratio in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
