"""The paper's E-step, reduced to the sums that its CM-steps need."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import kernel
from sksmsn._kernels.mixing import centring, make_mixer, mix
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.subject import make_solution, solve, start_shift, weighted_covariance
from sksmsn._utils.typing import Floats


class Moments(NamedTuple):
    """Conditional moments of w = (z, T), where b = B w and the paper's T is c + t."""

    weight: Floats  # (subjects,): E[U | y]
    first: Floats  # (subjects, dim): E[U w | y]
    second: Floats  # (subjects, dim, dim): E[U w wᵀ | y]


@kernel
def expect(theta: Parameters, panel: Panel, expansion: Expansion) -> Moments:
    B, size = theta.loadings, len(expansion.phi)
    dim = B.shape[1]
    out = Moments(np.empty(size), np.empty((size, dim)), np.empty((size, dim, dim)))
    c = centring(theta.law, theta.nu)[0] if theta.skewed else 0.0
    fit = make_solution(B)
    for i in range(size):
        n = float(panel.offsets[i + 1] - panel.offsets[i])
        start_shift(theta.beta, B, c, panel.design, panel.owner, expansion.phi, i, fit.shift)
        d, A, _ = solve(B, theta.sigma2, expansion.gram, i, fit)
        _, u, tau, _, _, _ = mix(make_mixer(theta.law, theta.nu, n, theta.skewed), d, A)
        if theta.skewed:
            fit.mode[dim - 1] += c
        out.weight[i] = u
        for a in range(dim):
            out.first[i, a] = u * fit.mode[a] + tau * fit.root[dim - 1, a]
            for b in range(dim):
                out.second[i, a, b] = (
                    out.first[i, a] * fit.mode[b]
                    + tau * fit.mode[a] * fit.root[dim - 1, b]
                    + weighted_covariance(fit.root, A * tau, a, b)
                )
    return out
