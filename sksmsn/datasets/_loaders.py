"""Real data sets, exported from R by data/export.R."""

import inspect
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeAlias, TypeVar

import pandas as pd
from sklearn.utils import Bunch

from sksmsn.dosing import read_records

Dataset: TypeAlias = Bunch | tuple[pd.DataFrame, pd.Series]
Loader = TypeVar("Loader", bound=Callable[..., Dataset])

_INTERFACE = """\
Parameters
----------
return_X_y : bool, default=False
    Return ``(X, y)`` instead of a Bunch.

Returns
-------
Bunch or tuple
    The Bunch has ``data`` (X, a DataFrame of shape (rows, columns)), ``target`` (y, a Series of
    shape (rows,)), ``frame`` (every column), ``feature_names`` (the columns of X), ``group_col``
    (the column of subject ids) and ``DESCR``.

"""


def _documented(loader: Loader) -> Loader:
    """Put the sections that all loaders share before this one's notes."""
    loader.__doc__ = (inspect.getdoc(loader) or "").replace("Notes\n", _INTERFACE + "Notes\n", 1)
    return loader


def _read(
    loader: Callable[..., Dataset], levels: dict[str, list[Any]] | None = None
) -> pd.DataFrame:
    """Read a loader's file. A first level is the baseline."""
    name = loader.__name__.removeprefix("load_")
    with (resources.files("sksmsn.datasets") / "data" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    for column, categories in (levels or {}).items():
        frame[column] = pd.Categorical(frame[column], categories=categories)
    return frame


def _bunch(
    loader: Callable[..., Dataset], X: pd.DataFrame, y: pd.Series, frame: pd.DataFrame
) -> Bunch:
    """The first column of X holds the ids."""
    description = (loader.__doc__ or "").replace(_INTERFACE, "")
    features = X.columns.tolist()
    return Bunch(
        data=X, target=y, frame=frame, feature_names=features, group_col=features[0],
        DESCR=description,
    )  # fmt: skip


def _load(
    loader: Callable[..., Dataset],
    features: list[str],
    target: str,
    return_X_y: bool,
    levels: dict[str, list[Any]] | None = None,
) -> Dataset:
    frame = _read(loader, levels)
    X, y = frame[features].copy(), frame[target].astype("float64")
    return (X, y) if return_X_y else _bunch(loader, X, y, frame)


@_documented
def load_phenobarb(*, return_X_y: bool = False) -> Dataset:
    """Phenobarbital in preterm infants under repeated doses: 59 subjects, 155 rows.

    X has ``ID``, ``TIME`` (hours), ``REGIMEN`` (intravenous doses, in mg), ``Wt`` (birth weight,
    kg) and ``Apgar`` (the score at five minutes), and y is ``conc`` (mg/L in serum). The frame
    holds the 744 records from which :func:`sksmsn.dosing.read_records` makes them. The usual curve
    is ``curves.compartments(1)``.

    Notes
    -----
    From Grasela and Donn (1985), Neonatal population pharmacokinetics of phenobarbital derived from
    routine clinical data, *Developmental Pharmacology and Therapeutics* 8, 374–383. Exported from
    ``nlme::Phenobarb`` in R, which is distributed under the GPL, version 2 or later.
    """
    frame = _read(load_phenobarb)
    X, y = read_records(frame, {"ID": "Subject", "AMT": "dose", "DV": "conc"})
    return (X, y) if return_X_y else _bunch(load_phenobarb, X, y, frame)


@_documented
def load_quinidine(*, return_X_y: bool = False) -> Dataset:
    """Quinidine in routine care, under oral doses for arrhythmia: 136 subjects, 361 rows.

    X has ``ID``, ``TIME`` (hours), ``REGIMEN`` (mg of the base, some at steady state) and nine
    covariates: ``Age`` (years), ``Height`` (inches), ``Weight`` (kg), ``Race``, ``Smoke``,
    ``Ethanol`` (abuse), ``Heart`` (congestive failure), ``Creatinine`` (clearance, below 50 mL/min
    or not) and ``glyco`` (α1-acid glycoprotein). Several change within a subject. y is ``conc``
    (mg/L in serum). The frame holds the 1,471 records, in which a dose with an ``interval`` is at
    steady state. The usual curve is ``curves.compartments(1, oral=True)``.

    Notes
    -----
    From Verme, Ludden, Clementi and Harris (1992), Pharmacokinetics of quinidine in male patients:
    a population analysis, *Clinical Pharmacokinetics* 22, 468–480. Exported from ``Quinidine`` in
    R's nlme package, by Pinheiro, Bates and the R Core Team, which is distributed under the GPL,
    version 2 or later.
    """
    levels = {
        "Race": ["Caucasian", "Latin", "Black"],
        "Smoke": ["no", "yes"],
        "Ethanol": ["none", "current", "former"],
        "Heart": ["No/Mild", "Moderate", "Severe"],
        "Creatinine": ["< 50", ">= 50"],
    }
    frame = _read(load_quinidine, levels)
    # Some records have neither a dose nor a response, and only give the covariates new values.
    records = frame.assign(SS=frame["interval"].notna().astype(int), MDV=frame["conc"].isna() * 1)
    X, y = read_records(records, {"ID": "Subject", "AMT": "dose", "DV": "conc", "II": "interval"})
    return (X, y) if return_X_y else _bunch(load_quinidine, X, y, frame)


@_documented
def load_oats(*, return_X_y: bool = False) -> Dataset:
    """Yields of oats in a split-plot trial: 6 blocks, 18 plots, 72 rows.

    X has ``Block``, ``Variety`` (Golden Rain, Marvellous or Victory, one to each plot of a block)
    and ``nitro`` (0, 0.2, 0.4 or 0.6 cwt of nitrogen an acre, one to each quarter of a plot). y is
    ``yield`` (bushels an acre).

    Notes
    -----
    From Yates (1935), Complex experiments, *Supplement to the Journal of the Royal Statistical
    Society* 2, 181–247. Exported from ``Oats`` in R's nlme package, by Pinheiro, Bates and the R
    Core Team, which is distributed under the GPL, version 2 or later.
    """
    levels = {"Variety": ["Golden Rain", "Marvellous", "Victory"]}
    return _load(load_oats, ["Block", "Variety", "nitro"], "yield", return_X_y, levels)


@_documented
def load_theoph(*, return_X_y: bool = False) -> Dataset:
    """Theophylline concentrations after one oral dose: 12 subjects, 132 rows.

    X has ``Subject``, ``Dose`` (mg/kg) and ``Time`` (hours since the dose), and y is ``conc``
    (mg/L in serum). The frame also has ``Wt``, the subject's weight (kg). The usual curve is
    ``curves.one_compartment_oral``.

    Notes
    -----
    From a study by Robert Upton, reported in Boeckmann, Sheiner and Beal (1994), *NONMEM Users
    Guide: Part V*, University of California, San Francisco. Exported from ``datasets::Theoph``
    in R, which is distributed under the GPL, version 2 or 3.
    """
    return _load(load_theoph, ["Subject", "Dose", "Time"], "conc", return_X_y)


@_documented
def load_orange(*, return_X_y: bool = False) -> Dataset:
    """Growth of orange trees: 5 trees, 35 rows.

    X has ``Tree`` and ``age`` (days since 31 December 1968), and y is the trunk's
    ``circumference`` (mm). The usual curve is ``curves.logistic``.

    Notes
    -----
    From Draper and Smith (1998), *Applied Regression Analysis*, 3rd edition, Wiley, exercise
    24.N. Exported from ``datasets::Orange`` in R, which is distributed under the GPL, version 2
    or 3.
    """
    return _load(load_orange, ["Tree", "age"], "circumference", return_X_y)


@_documented
def load_indometh(*, return_X_y: bool = False) -> Dataset:
    """Indometacin concentrations after an intravenous injection: 6 subjects, 66 rows.

    X has ``Subject`` and ``time`` (hours), and y is ``conc`` (µg/mL in plasma). The usual curve
    is ``curves.biexponential``.

    Notes
    -----
    From Kwan, Breault, Umbenhauer, McMahon and Duggan (1976), "Kinetics of indomethacin
    absorption, elimination, and enterohepatic circulation in man", *Journal of Pharmacokinetics
    and Biopharmaceutics* 4, 255-280. Exported from ``datasets::Indometh`` in R, which is
    distributed under the GPL, version 2 or 3.
    """
    return _load(load_indometh, ["Subject", "time"], "conc", return_X_y)


@_documented
def load_soybean(*, return_X_y: bool = False) -> Dataset:
    """Growth of two soybean varieties over three years: 48 plots, 412 rows.

    X has ``Plot``, ``Time`` (days since planting) and two categorical covariates: ``Variety``
    (F for Forrest, P for Plant Introduction #416937) and ``Year`` (1988, 1989, 1990). y is
    ``weight``, the mean leaf weight per plant (g). The usual curve is ``curves.logistic``, with
    an error that grows with the weight.

    Notes
    -----
    From Davidian and Giltinan (1995), *Nonlinear Models for Repeated Measurement Data*, Chapman
    and Hall, section 1.1.3. Exported from ``Soybean`` in R's nlme package, by Pinheiro, Bates
    and the R Core Team, which is distributed under the GPL, version 2 or later.
    """
    levels: dict[str, list[Any]] = {"Variety": ["F", "P"], "Year": [1988, 1989, 1990]}
    return _load(load_soybean, ["Plot", "Time", *levels], "weight", return_X_y, levels)


@_documented
def load_co2(*, return_X_y: bool = False) -> Dataset:
    """Carbon dioxide uptake of the grass *Echinochloa crus-galli*: 12 plants, 84 rows.

    X has ``Plant``, ``conc`` (ambient CO2, in R's units of mL/L) and two categorical covariates:
    ``Type`` (Quebec, Mississippi) and ``Treatment`` (nonchilled, chilled). y is ``uptake``
    (µmol/m²/s). ``curves.asymptotic`` suits it.

    Notes
    -----
    From Potvin, Lechowicz and Tardif (1990), "The statistical analysis of ecophysiological
    response curves obtained from experiments involving repeated measures", *Ecology* 71,
    1389-1400. Exported from ``datasets::CO2`` in R, which is distributed under the GPL, version
    2 or 3.
    """
    levels = {"Type": ["Quebec", "Mississippi"], "Treatment": ["nonchilled", "chilled"]}
    return _load(load_co2, ["Plant", "conc", *levels], "uptake", return_X_y, levels)


@_documented
def load_ovary(*, return_X_y: bool = False) -> Dataset:
    """Daily counts of large ovarian follicles over an oestrous cycle: 11 mares, 308 rows.

    X has ``Mare``, ``Time`` (in cycles: the mare ovulates at 0 and 1) and ``Day`` (whole days
    since the first ovulation, derived from ``Time``). y is ``follicles``, the number over 10 mm
    across. The usual curve is a sine wave in ``Time``, with errors that are serially correlated
    in ``Day``.

    Notes
    -----
    From Pierson and Ginther (1987), "Follicular population dynamics during the estrus cycle of
    the mare", *Animal Reproduction Science* 14, 219-231. Exported from ``Ovary`` in R's nlme
    package, by Pinheiro, Bates and the R Core Team, which is distributed under the GPL, version
    2 or later.
    """
    return _load(load_ovary, ["Mare", "Time", "Day"], "follicles", return_X_y)
