"""The paper's E-step, reduced to the sums that its CM-steps need."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.cholesky import weighted_covariance
from sksmsn._kernels.jit import kernel
from sksmsn._kernels.mixing import centring, make_mixer, mix
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.subject import Workspace, solve_subject, workspace_for
from sksmsn._utils.typing import Floats


class Moments(NamedTuple):
    """Conditional moments of w = (z, T), where b = B w and the paper's T is c + t."""

    weight: Floats  # (subjects,): E[U | y]
    first: Floats  # (subjects, dim): E[U w | y]
    second: Floats  # (subjects, dim, dim): E[U w wᵀ | y]


@kernel
def _fill_moments(
    theta: Parameters, panel: Panel, expansion: Expansion, work: Workspace, out: Moments
) -> None:
    B = theta.loadings
    dim = B.shape[1]
    mode = work.solution.mode
    root = work.solution.root
    c = centring(theta.law, theta.nu, theta.skewed).value
    for i in range(len(out.weight)):
        solved = solve_subject(theta, B, c, panel, i, expansion, work)[0]
        mixer = make_mixer(theta.law, theta.nu, expansion.n_rows[i], theta.skewed)
        mixed = mix(mixer, solved.d, solved.A)
        if theta.skewed:
            mode[dim - 1] += c
        out.weight[i] = mixed.mean_u
        for a in range(dim):
            out.first[i, a] = mixed.mean_u * mode[a] + mixed.tau * root[dim - 1, a]
            for b in range(dim):
                out.second[i, a, b] = (
                    out.first[i, a] * mode[b]
                    + mixed.tau * mode[a] * root[dim - 1, b]
                    + weighted_covariance(root, solved.A * mixed.tau, a, b)
                )


def expect(theta: Parameters, panel: Panel, scratch: Scratch, expansion: Expansion) -> Moments:
    size = panel.n_subjects
    dim = theta.loadings.shape[1]
    out = Moments(np.empty(size), np.empty((size, dim)), np.empty((size, dim, dim)))
    _fill_moments(theta, panel, expansion, workspace_for(theta, scratch), out)
    return out
