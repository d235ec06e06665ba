"""Bundled repeated-measures data, and the paper's simulation design."""

from sksmsn.datasets._loaders import (
    load_co2,
    load_indometh,
    load_oats,
    load_orange,
    load_ovary,
    load_phenobarb,
    load_quinidine,
    load_soybean,
    load_theoph,
)
from sksmsn.datasets._simulate import make_logistic_growth

__all__ = [
    "load_co2",
    "load_indometh",
    "load_oats",
    "load_orange",
    "load_ovary",
    "load_phenobarb",
    "load_quinidine",
    "load_soybean",
    "load_theoph",
    "make_logistic_growth",
]
