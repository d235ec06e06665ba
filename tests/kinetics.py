"""Dosing records played out the slow and obvious way, by matrix exponentials."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

COLUMNS = ["ID", "TIME", "EVID", "AMT", "CMT", "RATE", "II", "ADDL", "SS", "WT", "DV"]


def rate_matrix(n, oral, p, weight=70.0):
    """Amounts change at this matrix times the amounts. Clearance follows the weight."""
    K, c = np.zeros((n + oral, n + oral)), int(oral)
    K[c, c] = -p["cl"] * (weight / 70) ** 0.75 / p["v"]
    if oral:
        K[0, 0], K[1, 0] = -p["ka"], p["ka"]
    for j, (q, v) in enumerate([("q", "v2"), ("q2", "v3")][: n - 1], c + 1):
        K[c, c] -= p[q] / p["v"]
        K[j, c], K[c, j], K[j, j] = p[q] / p["v"], p[q] / p[v], -p[q] / p[v]
    return K


def _flow(K, amounts, inflow, span):
    both = np.zeros((len(K) + 1, len(K) + 1))
    both[:-1, :-1], both[:-1, -1] = K, inflow
    return (expm(both * span) @ np.append(amounts, 1))[:-1]


def _doses(row, first, lag, share):
    """Return the start, end, compartment and amount of doses `first` to ADDL."""
    lag, amount = (lag, share * row.AMT) if row.CMT == 1 else (0, row.AMT)
    starts = row.TIME + lag + row.II * np.arange(first, row.ADDL + 1)
    length = amount / row.RATE if row.RATE else 0
    return [(start, start + length, int(row.CMT) - 1, amount) for start in starts]


def _run(K, amounts, doses, start, end):
    """Return the amounts at `end`, and the doses that are not over by then."""
    edges = sorted({end, *(t for dose in doses for t in dose[:2] if start <= t <= end)})
    for edge in edges:
        inflow = np.zeros(len(K))
        for first, last, j, amount in doses:
            inflow[j] += amount / (last - first) if first <= start < last else 0
        amounts, start = _flow(K, amounts, inflow, edge - start), edge
        for first, last, j, amount in doses:
            amounts[j] += amount * (first == last == edge)
    return amounts, [dose for dose in doses if dose[1] > end]


def concentrations(records, n, oral, p, lag=0.0, share=1.0, earlier=60):
    """One subject's values at its observations. A steady state is `earlier` doses."""
    amounts, doses, now, out = np.zeros(n + oral), [], 0.0, []
    for row in records.itertuples():
        K = rate_matrix(n, oral, p, row.WT)
        (amounts, doses), now = _run(K, amounts, doses, now, max(row.TIME, now)), row.TIME
        if row.EVID > 2 or row.SS == 1:
            amounts, doses = 0 * amounts, []
        if row.EVID in (1, 4):
            back = earlier * (row.SS > 0)
            new = _doses(row, -back, lag, share)
            added, new = _run(K, 0 * amounts, new, now - back * row.II, now)
            amounts, doses = amounts + added, doses + new
        if row.EVID == 0:
            out.append(amounts[int(oral)] / p["v"])
    return np.array(out)


def random_case(rng, n, oral):
    """Return one subject's records, and parameters under which 60 doses reach a steady state."""
    p = dict(zip(["cl", "v", "q", "v2", "q2", "v3", "ka"], rng.uniform(1, 2.5, 7), strict=True))
    rows, time = [], 0.0
    for _ in range(14):
        time += rng.choice([0, 1, 2, rng.uniform(0, 3)])
        event = rng.choice([0, 0, 0, 1, 1, 2, 3, 4] if rows else [1])
        time = rng.choice([0, time]) if event > 2 else time
        dose = [0, int(oral) + 1, 0, 0, 0, 0]
        if event in (1, 4):
            rate, steady = rng.choice([0, rng.uniform(10, 200)]), rng.choice([0, 0, 1, 2])
            dose = [
                100,
                rng.integers(1, n + oral + 1),
                rate,
                rng.choice([2, 4]),
                rng.integers(3),
                steady,
            ]
        rows.append(
            [1, time, event, *dose, rng.choice([70, rng.uniform(60, 120)]), 1.0 * (not event)]
        )
    rows.append([1, time + 1, 0, 0, int(oral) + 1, 0, 0, 0, 0, 70, 1.0])
    names = ["cl", "v", "q", "v2", "q2", "v3"][: 2 * n] + ["ka"] * oral
    return pd.DataFrame(rows, columns=COLUMNS), {name: p[name] for name in names}
