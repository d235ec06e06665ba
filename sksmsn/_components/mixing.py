"""The eight distributions: four mixing laws for U, each symmetric or skewed."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sksmsn._kernels import mixing
from sksmsn._utils.messages import unknown_choice
from sksmsn._utils.typing import Floats

Nu = tuple[float, ...]
#: A smaller probability, times a uniform draw, could underflow.
_LEAST_MASS = 1e-250


class Range(NamedTuple):
    """The limits within which an entry of ν is estimated."""

    low: float
    high: float
    power: float  # of ν, in which the likelihood is nearest to a parabola; 0 is the log

    def link(self, nu: float) -> float:
        return float(nu**self.power) if self.power else math.log(nu)

    def share(self, nu: float) -> float:
        """Return how far ν lies from `low` to `high`, on the scale of `link`."""
        return (self.link(nu) - self.link(self.low)) / (self.link(self.high) - self.link(self.low))


class Law(ABC):
    """A law for the mixing variable U. Its likelihood terms are in `_kernels.mixing`."""

    name: str
    code: int
    ranges: tuple[Range, ...] = ()  # one for each entry of ν
    #: The solver's starting values, the paper's one, and a value that gives the normal law.
    starts: tuple[Nu, ...] = ()
    paper_start: Nu = ()
    normal_limit: Nu = ()
    #: What a valid ν is, for error messages.
    domain: str

    @abstractmethod
    def draw(self, nu: Any, size: int, rng: Any) -> Floats:
        """Draw U."""

    @abstractmethod
    def draw_given(self, nu: Any, n: Floats, d: Floats, rng: Any) -> Floats:
        """Draw U, given that n normal values with precision U have the sum of squares d."""

    @abstractmethod
    def distance_cdf(self, nu: Any, n: Floats, d: Floats) -> Floats:
        """Return P(χ²_n / U ≤ d), the law of the squared Mahalanobis distance."""

    @property
    def is_multimodal(self) -> bool:
        """Whether the likelihood can have several maxima in ν, as a finite mixture's does."""
        return len(self.starts) > 1

    def has_moment(self, nu: Any, order: float) -> bool:
        """Whether E[U^(−order/2)] is finite."""
        return self.inverse_moment(nu, order) < np.inf

    def is_valid(self, nu: Floats) -> bool:
        return bool(np.all(np.isfinite(nu) & (nu > 0)))

    def check_nu(self, nu: Any, skewed: bool) -> Floats:
        """Return a user's ν as an array. A skewed model needs a mean, to centre its effects."""
        try:
            values = np.atleast_1d(np.asarray(() if nu is None else nu, dtype=float))
        except (TypeError, ValueError):
            values = np.full(1, np.nan)
        if values.shape != (len(self.ranges),) or not self.is_valid(values):
            raise ValueError(f"nu={nu!r} is not valid for {self.name} tails: pass {self.domain}.")
        if skewed and not self.has_moment(values, 1):
            raise ValueError(
                f"nu={nu!r} leaves the skew-{self.name} distribution without a mean: "
                "pass nu above 1 for skew-t, or above 0.5 for skew-slash."
            )
        return values

    def inverse_moment(self, nu: Any, order: float) -> float:
        """Return E[U^(−order/2)], the paper's k, which may be infinite."""
        return float(np.exp(mixing.log_inverse_moment(self.code, pad(nu), float(order))))

    def centring(self, nu: Any) -> float:
        """Return c(ν)."""
        log_moment = mixing.log_inverse_moment(self.code, pad(nu), 1.0)
        return -mixing.HALF_NORMAL_MEAN * math.exp(log_moment)


class Normal(Law):
    name = "normal"
    code = mixing.NORMAL
    domain = "nu=None"

    def draw(self, nu: Any, size: int, rng: Any) -> Floats:
        return np.ones(size)

    def draw_given(self, nu: Any, n: Floats, d: Floats, rng: Any) -> Floats:
        return np.ones(d.shape)

    def distance_cdf(self, nu: Any, n: Floats, d: Floats) -> Floats:
        return special.chdtr(n, d)


class Student(Law):
    name = "t"
    code = mixing.STUDENT
    domain = "one positive number"
    ranges = (Range(1.05, 1e5, power=-1),)  # a skewed model needs a mean, and so ν above 1
    starts = ((6.0,),)
    paper_start = (10.0,)
    normal_limit = (1e5,)

    def draw(self, nu: Any, size: int, rng: Any) -> Floats:
        return rng.gamma(nu[0] / 2, 2 / nu[0], size)

    def draw_given(self, nu: Any, n: Floats, d: Floats, rng: Any) -> Floats:
        return rng.gamma((nu[0] + n) / 2, 2 / (nu[0] + d))

    def distance_cdf(self, nu: Any, n: Floats, d: Floats) -> Floats:
        return special.fdtr(n, nu[0], d / n)


class Slash(Law):
    name = "slash"
    code = mixing.SLASH
    domain = "one positive number"
    ranges = (Range(0.525, 1e4, power=-1),)  # and here above ½
    starts = ((2.0,),)
    paper_start = (5.0,)
    normal_limit = (1e4,)

    def draw(self, nu: Any, size: int, rng: Any) -> Floats:
        return rng.beta(nu[0], 1, size)

    def draw_given(self, nu: Any, n: Floats, d: Floats, rng: Any) -> Floats:
        """It has a gamma law, cut off at one."""
        shape = nu[0] + n / 2
        rate = d / 2
        level = rng.uniform(size=d.shape)
        mass = special.gammainc(shape, rate)
        # Where that mass underflows, U is so near one that exp(−rate · u) is a power of u.
        with np.errstate(all="ignore"):
            near_one = level ** (1 / (shape - rate))
            inverted = special.gammaincinv(shape, level * mass) / rate
        return np.where(mass > _LEAST_MASS, inverted, near_one)

    def distance_cdf(self, nu: Any, n: Floats, d: Floats) -> Floats:
        # By parts: the χ² law less a term that is the mixing function itself.
        log_mix = mixing.mix_all(self.code, pad(nu), False, n, d, np.zeros(len(d)))[:, 0]
        log_term = special.xlogy(n / 2, d / 2) + log_mix - special.gammaln(n / 2)
        return np.clip(special.chdtr(n, d) - np.exp(log_term) / nu[0], 0, 1)


class Contaminated(Law):
    name = "contaminated-normal"
    code = mixing.CONTAMINATED
    domain = "a pair (share of outlying subjects, their weight), both strictly between 0 and 1"
    ranges = (Range(1e-6, 1 - 1e-6, power=1), Range(1e-8, 1 - 1e-6, power=0))
    starts = ((0.4, 0.3), (0.08, 0.1), (0.85, 0.2))
    paper_start = (0.05, 0.8)
    normal_limit = (1e-6, 1 - 1e-6)

    def draw(self, nu: Any, size: int, rng: Any) -> Floats:
        return np.where(rng.uniform(size=size) < nu[0], nu[1], 1.0)

    def draw_given(self, nu: Any, n: Floats, d: Floats, rng: Any) -> Floats:
        log_odds = special.logit(nu[0]) + n / 2 * np.log(nu[1]) + (1 - nu[1]) * d / 2
        return np.where(rng.uniform(size=d.shape) < special.expit(log_odds), nu[1], 1.0)

    def distance_cdf(self, nu: Any, n: Floats, d: Floats) -> Floats:
        return nu[0] * special.chdtr(n, nu[1] * d) + (1 - nu[0]) * special.chdtr(n, d)

    def is_valid(self, nu: Floats) -> bool:
        return bool(np.all((nu > 0) & (nu < 1)))


LAWS = {law.code: law for law in (Normal(), Student(), Slash(), Contaminated())}


class Distribution(NamedTuple):
    """A mixing law, symmetric or skewed."""

    law: Law
    skewed: bool

    @property
    def name(self) -> str:
        return f"skew-{self.law.name}" if self.skewed else self.law.name


_ALL = [Distribution(law, skewed) for skewed in (False, True) for law in LAWS.values()]
DISTRIBUTIONS = {distribution.name: distribution for distribution in _ALL}
_ABBREVIATIONS = {
    "n": "normal",
    "sl": "slash",
    "cn": "contaminated-normal",
    "sn": "skew-normal",
    "st": "skew-t",
    "ssl": "skew-slash",
    "scn": "skew-contaminated-normal",
}


def resolve_distribution(name: Any) -> Distribution:
    """Look a distribution up by its name or the paper's abbreviation, in any letter case."""
    key = name.lower() if isinstance(name, str) else ""
    key = _ABBREVIATIONS.get(key, key)
    if key not in DISTRIBUTIONS:
        raise unknown_choice("distribution", name, list(DISTRIBUTIONS))
    return DISTRIBUTIONS[key]


def pad(nu: Any) -> tuple[float, float]:
    """Return ν as the pair that the kernels take."""
    values = [*map(float, nu), 0.0, 0.0]
    return values[0], values[1]
