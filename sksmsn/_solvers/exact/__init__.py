"""The exact likelihood, by adaptive Gauss-Hermite quadrature and adaptive importance sampling.

Read in this order: `rules` (points for a standard normal), `sampler` (which carries them to a
subject's posterior), `proposals`, `integral` (which sizes each subject's rule), `criterion` (the
smooth function of the parameters on those nodes), `ascent` and `search`.
"""
