"""Nodes and draws on the linearised posterior of a model with subgroups.

They cost time in proportion to the subgroups, where the joint form's would cost the cube. So they
serve every linearised fit, whatever its size. They are not weighed by the exact density.
"""

import numpy as np

from sksmsn._components.mixing import LAWS
from sksmsn._kernels.likelihood import DISTANCE, N_ROWS, draw_offsets, normals_of
from sksmsn._kernels.panel import resized
from sksmsn._kernels.subject import workspace_for
from sksmsn._solvers.exact.rules import Rule, sobol
from sksmsn._solvers.exact.sampler import Sampler, normalise
from sksmsn._solvers.space import prior_centres
from sksmsn._utils.typing import Floats, Ints

#: The rule's tails need little widening, as it is meant for the very posterior that places it. They
#: get these degrees of freedom, and one more for each dimension.
_MARGIN_DF = 30.0
#: Draws are resampled from so many nodes of the subject's own effects.
_NODES = 8192


def nested_rule(width: int, size: int) -> Rule:
    return sobol(width, size, _MARGIN_DF + width)


def _completed(sampler: Sampler, subjects: Ints, x: Floats, noise: Floats) -> Floats:
    """Return φ, given the subjects' own latent vectors and the `noise` for their subgroups."""
    problem = sampler.problem
    panel = problem.panel
    theta = sampler.theta
    phi = prior_centres(panel, theta)[subjects, None] + resized(x @ theta.loadings.T, panel.width)
    work = workspace_for(theta, problem.scratch)
    draw_offsets(theta, panel, sampler.expansion, work, subjects, np.ascontiguousarray(noise), phi)
    return phi


def nested_nodes(
    sampler: Sampler, subjects: Ints, rule: Rule, noisy: bool
) -> tuple[Floats, Floats, Floats]:
    """Return each node's φ, standardised new error and probability.

    After the subject's own effects, the rule has columns for the subgroups' and then any error's.
    """
    x, log_weights, linear = sampler.place(subjects, rule)
    noise = x[..., sampler.dim : x.shape[2] - noisy]
    phi = _completed(sampler, subjects, x[..., : sampler.dim], noise)
    errors = x[..., -1].copy() if noisy else np.zeros(x.shape[:2])
    return phi, errors, normalise(log_weights + linear.log)[1]


def nested_draws(
    sampler: Sampler, i: int, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw subject i's own latent vector, then U, then its subgroups. Return φ and that vector."""
    problem = sampler.problem
    panel = problem.panel
    theta = sampler.theta
    subjects = np.array([i])
    nodes, log_weights, linear = sampler.place(subjects, nested_rule(sampler.dim, _NODES))
    x = rng.choice(nodes[0], n_draws, p=normalise(log_weights + linear.log)[1][0])

    mode, root, numbers = normals_of(theta, panel, problem.scratch, sampler.expansion, subjects)
    v = np.linalg.solve(np.tril(root[0]).T, (x - mode).T)
    n = np.full(n_draws, numbers[0, N_ROWS] + sampler.dim)
    weights = LAWS[theta.law].draw_given(
        theta.nu, n, numbers[0, DISTANCE] + (v**2).sum(axis=0), rng
    )
    noise = rng.standard_normal((n_draws, panel.width - panel.n_parameters))
    noise /= np.sqrt(weights)[:, None]
    return _completed(sampler, subjects, x[None], noise[None])[0], x
