"""What a fit maximises: the sum of the subjects' log-likelihoods, plus the global terms.

The linearised and the exact likelihood each supply the subjects' part. A global term, such as the
penalty, is written once, in `_kernels.global_terms`.
"""

from abc import abstractmethod

from sksmsn._kernels.coordinates import Coordinates, pull_back, unpack
from sksmsn._kernels.global_terms import GlobalTerms, global_terms_at, global_value
from sksmsn._solvers.bfgs import Objective
from sksmsn._utils.typing import Floats


class Criterion(Objective):
    """A criterion as a function of the solver's coordinates x."""

    def __init__(self, space: Coordinates, global_terms: GlobalTerms) -> None:
        self.space = space
        self.global_terms = global_terms

    @abstractmethod
    def logliks(self, x: Floats) -> Floats:
        """Return each subject's log-likelihood."""

    @abstractmethod
    def subjects_part(self, x: Floats) -> tuple[float, Floats]:
        """Return the sum of the log-likelihoods, and its gradient."""

    def global_part(self, x: Floats) -> tuple[float, Floats | float]:
        """Return the sum of the global terms, and its gradient."""
        if not self.global_terms.any:
            return 0.0, 0.0
        value, score = global_terms_at(self.global_terms, unpack(self.space, x))
        return value, pull_back(self.space, x, score)

    def value(self, x: Floats) -> float:
        return float(self.by_subject(x).sum())

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.subjects_part(x)
        more, more_gradient = self.global_part(x)
        return value + more, gradient + more_gradient

    def by_subject(self, x: Floats) -> Floats:
        """Return each subject's log-likelihood, with an equal share of the global terms."""
        logliks = self.logliks(x)
        if not self.global_terms.any:
            return logliks
        return logliks + global_value(self.global_terms, unpack(self.space, x)) / len(logliks)
