"""Curve parameters that change within a subject: with its covariates, and between its subgroups.

A subject's φ is then longer than the curve's own k parameters. After those come the coefficients of
the v covariate terms that change, and then r offsets for each of its subgroups. A row has a column
for each of the terms, and one for its subgroup's *slot* among the subject's. Its parameters are

    φ[:k] + Σ coefficient · term + its slot's offsets

A φ that stops short of a slot leaves those offsets at zero.
"""

from typing import Any

import numpy as np

from sksmsn._kernels.curve import ENTRY
from sksmsn._kernels.jit import allocating_routine, leaf
from sksmsn._kernels.pointers import address_of, call_address, floats_at, ints_at, shifted
from sksmsn._utils.typing import Floats

#: A table of integers has k, v and r, and then the parameter that each term and each offset moves.
N_OWN, N_TERMS, N_INNER, TARGETS = range(4)
#: A shifted curve's further integers: the addresses of the user's curve, and of the table.
OWN_CURVE, TABLE = 2, 3


@leaf
def fill_row_parameters(table: Any, phi: Any, width: int, columns: Any, out: Any) -> None:
    """Write the curve's own parameters, given a φ of this `width` and a row's shifting columns."""
    k = table[N_OWN]
    v = table[N_TERMS]
    r = table[N_INNER]
    for j in range(k):
        out[j] = phi[j]
    for j in range(v):
        out[table[TARGETS + j]] += phi[k + j] * columns[j]
    first = k + v + r * int(columns[v]) if r else width
    for a in range(r if first < width else 0):
        out[table[TARGETS + v + a]] += phi[first + a]


@leaf
def _are_alike(first: Any, second: Any, count: int) -> bool:
    alike = True
    for j in range(count):
        alike &= first[j] == second[j]
    return alike


@allocating_routine
def _fill_runs(
    state: Any, phi: Any, width: int, X: Any, n: int, m: int, out: Any, space: Floats
) -> None:
    """Call the user's curve on each run of rows that have the same parameters."""
    table = ints_at(state[TABLE])
    k = table[N_OWN]
    n_shifts = table[N_TERMS] + (table[N_INNER] > 0)
    n_features = m - n_shifts
    parameters = floats_at(space.ctypes.data)
    features = shifted(parameters, k)
    start = 0
    while start < n:
        columns = shifted(X, start * m + n_features)
        stop = start
        while stop < n and _are_alike(columns, shifted(X, stop * m + n_features), n_shifts):
            for j in range(n_features):
                features[(stop - start) * n_features + j] = X[stop * m + j]
            stop += 1
        stop = max(stop, start + 1)  # a NaN is not even like itself
        fill_row_parameters(table, phi, width, columns, parameters)
        arguments = (
            state[OWN_CURVE],
            address_of(parameters),
            k,
            address_of(features),
            stop - start,
            n_features,
            address_of(shifted(out, start)),
            0,
        )
        call_address(ints_at(state[OWN_CURVE])[ENTRY], arguments)
        start = stop


def shifted_curve(
    state_at: int, phi_at: int, width: int, X_at: int, n: int, m: int, out_at: int, events_at: int
) -> None:
    """A plain curve, on rows whose last columns shift its parameters. A system shifts its own."""
    state = ints_at(state_at)
    space = np.zeros(width + n * m)
    _fill_runs(state, floats_at(phi_at), width, floats_at(X_at), n, m, floats_at(out_at), space)
