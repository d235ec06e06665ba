import copy
import pickle
from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from numba.extending import register_jitable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from sklearn.base import clone

from sksmsn import curves, datasets
from sksmsn.curves import Curve, _formulas

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = [name for name in curves.__all__ if isinstance(getattr(curves, name), Curve)]

# From R 4.2.2, with x <- c(0, 0.5, 2, 7).
R_VALUES = {
    # SSlogis(x, 10, 2.5, 1.5)
    "logistic": (
        [10, 2.5, 1.5],
        [1.58869104880915, 2.08608527326045, 4.17429793537685, 9.52574126822433],
    ),
    # SSfpl(x, 3, 10, 2.5, 1.5)
    "four_parameter_logistic": (
        [3, 10, 2.5, 1.5],
        [4.11208373416641, 4.46025969128231, 5.9220085547638, 9.66801888775703],
    ),
    # SSgompertz(x, 10, 2.5, 0.6)
    "gompertz": (
        [10, 2.5, 0.6],
        [0.820849986238988, 1.44208995624752, 4.06569659740599, 9.32408738326414],
    ),
    # SSweibull(x, 10, 7, -1.5, 1.8)
    "weibull": ([10, 7, -1.5, 1.8], [3, 3.43447261681674, 6.78146655921701, 9.99575776913453]),
    # SSasymp(x, 10, 3, -0.7)
    "asymptotic": ([10, 3, -0.7], [3, 4.5390787798746, 7.40719696998138, 9.78350481619351]),
    # 3 * exp(-0.4 * x)
    "exponential": ([3, -0.4], [3, 2.45619225923395, 1.34798689235166, 0.182430187875654]),
    # SSbiexp(x, 3, 0.9, 0.6, -1.3)
    "biexponential": (
        [3, 0.9, 0.6, -1.3],
        [3.6, 1.40061810831932, 0.369797729894129, 0.0890509097945964],
    ),
    # SSmicmen(x, 10, 1.5)
    "michaelis_menten": ([10, 1.5], [0, 2.5, 5.71428571428571, 8.23529411764706]),
    # 3 + SSmicmen(x, 10, exp(0.4))
    "emax": ([3, 10, 0.4], [3, 5.51026107162996, 8.7276643966434, 11.2432224512882]),
    # SSfol(4, x, lKe = -2.5, lKa = 0.5, lCl = -3)
    "one_compartment_oral": (
        [-3, 0.5, -2.5],
        [0, 3.61785852847689, 5.63299166248442, 3.90692758048814],
    ),
}
TRUTHS = [(name, phi) for name, (phi, _) in R_VALUES.items()]
REVERSED_TRUTHS = [
    ("logistic", [10, 5, -1.5]),
    ("logistic", [-10, 5, 1.5]),
    ("four_parameter_logistic", [1010, 1003, 5, 1]),
    ("gompertz", [10, 0.1, 1.6]),
    ("gompertz", [2, -1.5, 0.6]),
    ("weibull", [3, -7, -5, 3]),
    ("asymptotic", [3, 10, -0.7]),
    ("exponential", [3, 0.3]),
    ("biexponential", [-3, 0.5, 3, -1.5]),
    ("emax", [12, -10, 0.4]),
]


def design(curve, x):
    x = np.asarray(x, dtype=float)
    return np.column_stack([np.full_like(x, 4), x] if "dose" in curve.columns else [x])


def noisy_sample(curve, phi, rows=300):
    rng = np.random.default_rng(0)
    X = design(curve, 12 * rng.random(rows) ** 2)
    mean = curve(phi, X)
    return X, mean + 0.02 * np.ptp(mean) * rng.normal(size=rows), mean


def pooled_fit(curve, X, y, phi):
    return least_squares(lambda phi: curve(phi, X) - y, phi, method="lm", xtol=1e-12).x


@pytest.mark.parametrize("name", NAMES)
def test_values_match_r(name):
    curve, (phi, expected) = getattr(curves, name), R_VALUES[name]
    assert_allclose(curve(phi, design(curve, [0, 0.5, 2, 7])), expected, rtol=1e-13)


@pytest.fixture(scope="module")
def njit():
    register_jitable(_formulas._exp)
    return numba.njit(boundscheck=True, error_model="numpy")


@pytest.mark.parametrize("name", NAMES)
def test_compiles(name, njit):
    curve, (phi, expected) = getattr(curves, name), R_VALUES[name]
    X = design(curve, [0, 0.5, 2, 7])
    X.flags.writeable = False
    assert_allclose(njit(curve.function)(np.array(phi, dtype=float), X), expected, rtol=1e-13)


@pytest.mark.parametrize("gap", [0, 1e-15, -1e-12, 1e-8, -1e-4, 1, -12])
def test_oral_curve_is_accurate_as_ka_meets_ke(gap):
    phi, times = [-3, -1 + gap, -1], [0, 1e-9, 0.5, 20, 900]
    with localcontext(prec=80):
        cl, ka, ke = (Decimal(value).exp() for value in phi)
        ka += Decimal("1e-40")
        expected = [
            float(4 * ka * ke / (cl * (ka - ke)) * ((-ke * t).exp() - (-ka * t).exp()))
            for t in map(Decimal, times)
        ]
    curve = curves.one_compartment_oral
    assert_allclose(curve(phi, design(curve, times)), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "phi", "x", "expected"),
    [
        ("logistic", [5, 0, 1e-3], [-1e6, 0, 1e6], [0, 2.5, 5]),
        ("four_parameter_logistic", [1, 5, 0, 1e-3], [-1e6, 0, 1e6], [1, 3, 5]),
        ("gompertz", [5, 1e30, 0.5], [-1e6, 1e6], [0, 5]),
        ("gompertz", [5, 0, 0.5], [-1e6, 1e6], [5, 5]),
        ("weibull", [5, 4, -100 * np.log(1e6), 100], [0, 1e6, 1e12], [1, 5 - 4 / np.e, 5]),
        ("weibull", [5, 4, 0, 0.001], [0], [1]),
        ("asymptotic", [5, 1, 800], [0, 1e6], [1, 5]),
        ("biexponential", [5, 800, 1, -800], [0, 1e6], [6, 1]),
        ("emax", [1, 4, 800], [0, 1e6], [1, 1]),
        ("emax", [1, 4, -800], [0, 1e6], [1, 5]),
        ("one_compartment_oral", [0, 800, 0], [0, 1], [0, 4 / np.e]),
        ("one_compartment_oral", [0, 1, 0], [-1e6, -0.5], [0, 0]),
    ],
)
def test_limits_are_reached_without_overflow(name, phi, x, expected):
    curve = getattr(curves, name)
    values = curve.function(np.array(phi, dtype=float), design(curve, x))
    assert_allclose(values, expected, rtol=1e-12, atol=1e-280)


@pytest.mark.parametrize(("name", "phi"), TRUTHS + REVERSED_TRUTHS)
def test_start_leads_to_the_same_fit_as_the_truth(name, phi):
    curve = getattr(curves, name)
    X, y, _ = noisy_sample(curve, phi)
    fit = pooled_fit(curve, X, y, curve.start(X, y))
    assert_allclose(fit, pooled_fit(curve, X, y, phi), rtol=1e-3)


@pytest.mark.parametrize(("name", "phi"), TRUTHS)
@pytest.mark.parametrize("rows", [300, 20_000])
def test_start_ignores_outliers(name, phi, rows):
    curve = getattr(curves, name)
    X, y, mean = noisy_sample(curve, phi, rows)
    y[::50] = 1e6
    assert np.abs(curve(curve.start(X, y), X) - mean).max() < 0.1 * np.ptp(mean)


@pytest.mark.parametrize(("name", "phi"), TRUTHS)
def test_start_ignores_row_order(name, phi):
    curve = getattr(curves, name)
    X, y, _ = noisy_sample(curve, phi)
    X = X.round(1)
    assert_array_equal(curve.start(X, y), curve.start(X[::-1], y[::-1]))


@pytest.mark.parametrize(("name", "phi"), TRUTHS)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-6, 1e6), (1e6, 1e-6)])
def test_start_ignores_units(name, phi, x_unit, y_unit):
    curve = getattr(curves, name)
    X, y, _ = noisy_sample(curve, phi)
    if curve is curves.gompertz:
        x_unit = max(x_unit, 1e-2)
    start = curve.start(X * x_unit, y * y_unit)
    assert_allclose(curve(start, X * x_unit) / y_unit, curve(curve.start(X, y), X), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "load", "columns", "expected"),
    [
        # nls(circumference ~ SSlogis(age, Asym, xmid, scal), Orange)
        ("logistic", datasets.load_orange, ["age"], [192.687, 728.755, 353.533]),
        # nls(weight ~ SSlogis(Time, Asym, xmid, scal), nlme::Soybean)
        ("logistic", datasets.load_soybean, ["Time"], [18.4182, 53.9562, 8.1535]),
        # nls(uptake ~ SSasymp(conc, Asym, R0, lrc), CO2)
        ("asymptotic", datasets.load_co2, ["conc"], [32.4572, -17.8247, -4.65225]),
        # nls(conc ~ SSbiexp(time, A1, lrc1, A2, lrc2), Indometh)
        ("biexponential", datasets.load_indometh, ["time"], [2.7734, 0.88635, 0.60674, -1.0919]),
        # rev(coef(nls(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph)))
        ("one_compartment_oral", datasets.load_theoph, ["Dose", "Time"], [-3.248, 0.3992, -2.524]),
    ],
)
def test_start_leads_to_the_fit_of_r_nls(name, load, columns, expected):
    curve, (X, y) = getattr(curves, name), load(return_X_y=True)
    fit = pooled_fit(curve, X[columns], y, curve.start(X[columns], y))
    assert_allclose(fit, expected, rtol=1e-3)


@pytest.mark.parametrize(("name", "phi"), TRUTHS)
def test_start_needs_only_as_many_rows_as_parameters(name, phi):
    curve = getattr(curves, name)
    X = design(curve, [0.5, 2, 7, 4][: len(phi)])
    y = curve(phi, X)
    assert_allclose(curve(curve.start(X, y), X), y, atol=0.05 * y.max())
    with pytest.raises(ValueError, match=rf"needs {len(phi)} distinct.*Pass init"):
        curve.start(X[1:], y[1:])


@pytest.mark.parametrize(
    ("name", "x", "y", "reason"),
    [
        ("logistic", [1, 2, 3, 4], [2, 2, 2, 2], "constant"),
        ("logistic", [1, 2, 3] * 4, [1] + [0] * 11, "zero in nearly every row"),
        ("emax", [1, 2, 3] * 2, [1, 1, 1, 2, 2, 2], "does not change with x"),
        ("weibull", [-1, 2, 3, 4], [1, 2, 3, 4], "x >= 0"),
        ("exponential", [2001, 2002, 2003], [1, 3, 9], "subtract a constant"),
        ("gompertz", [0, 1e-6, 2e-6, 3e-6], [1, 4, 8, 9], "multiply x"),
        ("one_compartment_oral", [1, 2, 3, 4], [-1, -3, -2, -1], "negative"),
    ],
)
def test_hopeless_data_ask_for_init(name, x, y, reason):
    curve = getattr(curves, name)
    with pytest.raises(ValueError, match=rf"curves.{name} cannot.*{reason}.*Pass init"):
        curve.start(design(curve, x), y)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"'asym', 'xmid', 'scal'.*\(2,\)"):
        curves.logistic([1, 2], [1, 2])
    with pytest.raises(ValueError, match="'dose', 'time'"):
        curves.one_compartment_oral([1, 2, 3], [1, 2])
    with pytest.raises(ValueError, match="3 rows"):
        curves.logistic.start([1, 2, 3], [1, 2])
    with pytest.raises(ValueError, match="missing"):
        curves.logistic.start([1, 2, 3], [1, 2, np.nan])


@pytest.mark.parametrize("name", NAMES)
def test_built_in_curve_is_a_documented_singleton(name):
    curve = getattr(curves, name)
    assert (curve.name, repr(curve)) == (name, f"curves.{name}")
    assert all(f"``{parameter}``:" in curve.__doc__ for parameter in curve.param_names)
    assert pickle.dumps(curve, protocol=0).startswith(f"csksmsn.curves\n{name}\n".encode())
    assert pickle.loads(pickle.dumps(curve)) is curve
    assert copy.deepcopy(curve) is curve
    assert clone(curve) is curve


def line(phi, X):
    return phi[0] + phi[1] * X[:, 0]


def line_start(X, y):
    return np.polyfit(X[:, 0], y, 1)[::-1]


def test_own_curve_pickles_by_value_even_with_a_built_in_name():
    saved = pickle.dumps(Curve(line, ["a", "b"], line_start, name="logistic"))
    assert b"._curve" not in saved
    curve = pickle.loads(saved)
    assert (repr(curve), curve.param_names) == ("<Curve logistic>", ("a", "b"))
    assert_allclose(curve(curve.start([0, 1], [1, 3]), [2]), [5])


def test_own_curve_is_checked():
    for names in ("ab", [], ["a", "a"], [0, 1]):
        with pytest.raises(ValueError, match="param_names"):
            Curve(line, names, line_start)
    with pytest.raises(TypeError, match="start"):
        Curve(line, ["a", "b"], [1, 2])
    with pytest.raises(ValueError, match="Pass init"):
        Curve(line, ["a", "b", "c"], line_start).start([0, 1], [1, 3])
