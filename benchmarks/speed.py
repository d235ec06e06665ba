"""Time whole warm fits beside nlme, pynlme and mixedlm, on the same data in the same run."""

import cases
import peers
from scipy.stats import gmean


def show(label, seconds, loglik):
    print(f"  {label:18} {1000 * seconds:10.1f} ms   log-likelihood {loglik:.3f}", flush=True)


def compare(case):
    """Print each tool's time, and return our ratios."""
    print(case.name)
    ours, theirs = {}, {}
    for distribution in ("normal", "skew-t", "skew-slash"):
        case.fit(distribution)
        ours[distribution], model = peers.timed(lambda d=distribution: case.fit(d))
        show(f"sksmsn {distribution}", ours[distribution], model.loglik_)
    for peer in (peers.nlme, peers.pynlme, peers.mixedlm):
        try:
            result = peer(case)
        except Exception as error:
            print(f"  {peer.__name__:18} failed: {error}")
            continue
        if result is not None:
            theirs[peer.__name__] = result[0]
            show(peer.__name__, *result)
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
    main()
