"""The estimator: scikit-learn's contract, and no mathematics."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from sksmsn._input import Rows, read_rows
from sksmsn._input.ids import HOW_TO_GIVE_IDS
from sksmsn._input.shifts import subject_parameters
from sksmsn._input.table import Table, check_alignment, read_vector
from sksmsn._model import forecast, population, report, simulation, storage
from sksmsn._model.advice import warn_about
from sksmsn._model.attributes import OF_TRAINING, fitted_attributes, subject_attributes
from sksmsn._model.changing import aligned
from sksmsn._model.estimates import Estimates, estimates_of
from sksmsn._model.fitting import fit_model
from sksmsn._model.model import Model
from sksmsn._model.options import LIKELIHOODS, NEEDS_EXACT, T_NEEDS_EXACT
from sksmsn._model.precedent import Precedent
from sksmsn._model.profile import profile_intervals
from sksmsn._model.published import published_model
from sksmsn._model.subject_table import parameters_by_row
from sksmsn._model.wild_rows import describe_wild_rows
from sksmsn._utils.arguments import (
    as_generator,
    check_choice,
    check_confidence,
    check_count,
    check_positive,
)
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.exceptions import MissingGroupsWarning


class SMSNNLMERegressor(RegressorMixin, BaseEstimator):
    """Nonlinear mixed-effects model whose subjects may be skewed and heavy-tailed.

    Subject i's responses are ``eta(A_i β + b_i, X_i) + ε_i``. The random effects ``b_i`` have mean
    zero and, with the errors, follow a scale mixture of skew-normal distributions [1]_.

    Columns are named by label for a data frame and by position for an array.

    Parameters
    ----------
    eta : callable, Curve or None, default=None
        The curve: a function such as ``logistic(Time, asym, xmid, scal)``. Its arguments that are
        keys of `init` are one subject's parameters, as floats. The others are columns of X, as
        arrays of shape (n,), and it returns shape (n,). Or ``eta(phi, X)``, with arrays of shape
        (k,) and (n, features). Each output may depend on the parameters and its own row alone.
        Plain NumPy is compiled for you, and a fit keeps its own copy of the curve and of the values
        that it reads. :mod:`sksmsn.curves` has ready-made curves. None is a linear model, intercept
        first.
    init : dict or sequence of shape (k,), default=None
        Starting values. A dict also names the parameters. Required for your own function.
    random : list of str or int, default=None
        The parameters that vary by subject. Default: all, or the intercept of a linear model.
        With an empty list, one subject can be fitted.
    covariates : dict, default=None
        What shifts each parameter: a list of numeric or categorical columns, or a formula, as in
        ``{"asym": "C(block) + N * water", "scal": ["Sex", "log(Wt / 70)"]}``. Text that is a
        column's label is always that column. Columns may change within a subject, and a categorical
        one's first level is the reference. :doc:`/covariates` describes the formulas.
    distribution : str, default="skew-t"
        "normal", "t", "slash" or "contaminated-normal", each with or without "skew-" in front.
        The paper's "N", "SN", "ST", "SSL" and "SCN" work too.
    nu : float or pair of float, default=None
        Holds the tail parameter ν fixed; None estimates it. The contaminated normal takes a pair.
        The normal and skew-normal distributions have no ν and ignore it.
    covariance : {"full", "diag"} or list of lists, default="full"
        The structure of the dispersion matrix D. With blocks, such as
        ``[["log_cl", "log_v"], ["log_ka"]]``, it is zero between effects in different blocks.
    penalty : float, default=0.0
        The weight of a penalty that keeps D regular, λ finite and the variance finite. 0 is the
        paper's maximum likelihood. 1 forecasts better with few subjects, and pulls λ towards zero.
    fixed : dict, default=None
        ``{name: value}`` for entries of `coef_names_` that are held, and not counted in
        `n_params_`. A held parameter may still be random, and needs no entry in `init`. It also
        holds ``"sigma2"``, ``"theta"`` and variances such as ``"D[asym,asym]"``, by their names in
        :meth:`standard_errors`.
    error_model : {"constant", "proportional", "combined", "power"}, default="constant"
        An error's scale is σg, with g = 1, ``|f|``, ``√(1 + θ²f²)`` or ``|f|^θ``, where f is the
        subject's fitted curve.
    error_distribution : {None, "t"}, default=None
        None is the paper's model, whose errors share their subject's tail weight. With "t", each
        error is σg times its own Student t, so that one wild row counts for little, and
        `distribution` describes the random effects alone. It uses the exact likelihood, and cannot
        have `correlation` or `reml`.
    error_nu : float, default=None
        Holds the degrees of freedom of t errors, which are at least 1. None estimates them. It is
        ignored without `error_distribution`.
    correlation : str, default=None
        "ar1", "ar2", ... for autoregressive errors on whole-number times, gaps allowed, or "car1"
        for continuous time.
    error_by : str or int, default=None
        A column, each of whose levels has its own σ and θ. With a curve that reads the same
        column, one model fits several responses.
    weight_col : str or int, default=None
        A column of known, positive precisions. A row's error variance is divided by its weight.
    lower_limit, upper_limit : float or str, default=None
        A limit of quantification, on the scale of y: a number, or the label of a column in which
        NaN means no limit. A response at or beyond its limit is censored there. A model with a
        limit uses the exact likelihood, and cannot have `correlation`. Default: any limits that
        :func:`~sksmsn.dosing.read_records` has put in X.
    group_col : str or int, default=None
        The column of X that holds subject ids. Prefer it to ``groups=``, which some of
        scikit-learn's workflows drop.
    subgroup_col : str or int, default=None
        A column that divides each subject's rows: occasions, eyes, or plots within a block. Its
        labels may repeat from subject to subject. Each subgroup has random effects of its own,
        which are symmetric and share their subject's tail weight.
    subgroup_random : list of str or int, default=None
        The parameters that vary by subgroup. Default: those of `random`.
    subgroup_covariance : {"diag", "full"} or list of lists, default="diag"
        As `covariance`, for `subgroup_D_`.
    time_col : str or int, default=None
        The column that places a subject's rows in time, for `correlation`. Default: row order.
    feature_cols : list of str or int, default=None
        The columns that `eta` receives, in order. Default: those that it names, or else all that no
        other argument names.
    solver : {"newton", "ecme"}, default="newton"
        A quasi-Newton solver with several starts, or the paper's slower algorithm with its one.
    likelihood : {"auto", "linearized", "exact"}, default="auto"
        Maximise the paper's approximation, or the integrated likelihood itself. "auto" is the
        first, unless the model has limits or t errors, or that fit does not converge, which gives a
        :class:`~sksmsn.exceptions.LikelihoodSwitchWarning`. A linearised fit checks how far the
        exact one would move its coefficients, and
        :class:`~sksmsn.exceptions.ApproximationWarning` says if it is over 1.5 standard errors.
    reml : bool, default=False
        Estimate the variances by restricted maximum likelihood, so that they do not run low with
        few subjects. It needs the normal distribution and the linearised likelihood. Such fits can
        be compared only with each other, and only if their fixed effects are the same.
    integration_tol : float, default=1e-3
        The error allowed in a subject's exact log-likelihood, as a root mean square.
    n_init : int, default=None
        The number of starting directions for the skewness. Default: both ways along each random
        effect's axis. Any beyond those are random.
    max_iter : int, default=None
        The most iterations for each start. Default: 200, or 5,000 for ECME.
    tol : float, default=None
        For "newton", the mean squared distance from the subjects' expansion points to their
        estimates, in standard errors; default 1e-9. For "ecme", the change in log-likelihood per
        row; default 1e-7.
    warm_start : bool, default=False
        Start from the previous fit alone, if it has the same parameters and distribution.
    n_jobs : int, default=None
        The number of threads. Results do not depend on it.
    verbose : int, default=0
        1 prints each stage, and 2 each iteration. With 0, a fit that takes over five seconds shows
        one line of progress on standard error, and with -1 it does not.
    random_state : int, RandomState or None, default=None
        Seeds the random starts of a large `n_init`. None gives the same ones on every run.

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        β: each parameter, followed by its covariate terms.
    coef_names_ : list of str
        The names of `coef_`.
    random_names_ : list of str
        The names of the q random effects, in the order of `random`.
    D_ : ndarray of shape (q, q)
        The dispersion matrix. It is the covariance of b only under the normal distribution.
    subgroup_D_ : ndarray of shape (r, r) or None
        The dispersion matrix between subgroups, in the order of `subgroup_random`.
    sigma2_ : float
        σ², the errors' squared scale. With `error_by`, it is the first level's.
    sigma2_by_level_ : dict or None
        σ² for each level of `error_by`, in their declared order or else sorted.
    lambda_, delta_ : ndarray of shape (q,)
        The skewness, with the symmetric root of D, so both change with the effects' units; zeros
        for a symmetric distribution. On the
        boundary, the norm of `lambda_` is capped at 1,000.
    nu_ : float, pair of float or None
        The tail parameter.
    error_params_ : ndarray of shape (levels,) or (0,)
        θ of the combined or power error model: one, or one for each level of `error_by`.
    error_nu_ : float or None
        The degrees of freedom of t errors. At 2 or less the errors have no variance, and at 1 no
        mean, so a forecast is then the centre of their distribution.
    correlation_params_ : ndarray of shape (order,)
        The AR coefficients, or car1's correlation at unit lag.
    groups_ : ndarray of shape (subjects,)
        The ids of the known subjects.
    random_effects_ : ndarray of shape (subjects, q)
        Each subject's conditional mean of b.
    subgroup_effects_ : DataFrame of shape (subgroups, r) or None
        The conditional means of the subgroups' effects, indexed by subject and subgroup.
    weights_ : ndarray of shape (subjects,)
        Each subject's conditional mean of U. It is small for a subject far from the rest.
    loglik_, aic_, bic_ : float
        The log-likelihood, linearised or exact as the fit was, and its criteria. BIC counts rows.
        They leave out any penalty. With `reml` the likelihood is the restricted one, and BIC counts
        the rows less the coefficients.
    likelihood_ : {"linearized", "exact"}
        The likelihood that was maximised.
    n_params_ : int
        The number of estimated parameters.
    converged_ : bool
        Whether the solver reached a maximum. A point on a ridge is none.
    status_ : str
        "converged", or why not:

        - "max_iter": the iterations ran out, and more may be enough.
        - "cycling": they ran out, and had long ceased to make progress.
        - "ridge": the data do not determine some coefficient where the fit came to rest.
        - "diverged": the likelihood fell away, or became undefined.
        - "unstable": the iteration does not stay at the best point that it found.
        - "stalled": an exact fit made no more progress, though its score promised some.
        - "not_converged": the model was saved by a release that did not record why.
        - "given": there was no fit, since the model is from :meth:`with_estimates`.
    n_iter_ : int
        The number of iterations of the winning start.
    boundary_ : bool
        Whether ‖δ‖ = 1 or a dispersion matrix is singular. This is a valid fit, which
        :meth:`summary` explains.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (columns,)
        The columns of X, if they all had names.

    References
    ----------
    .. [1] Schumacher, Dey and Lachos (2021). Approximate inferences for nonlinear mixed effects
       models with scale mixtures of skew-normal distributions. Journal of Statistical Theory and
       Practice. doi:10.1007/s42519-021-00172-5

    Examples
    --------
    >>> from sksmsn import SMSNNLMERegressor, curves
    >>> from sksmsn.datasets import load_theoph
    >>> X, y = load_theoph(return_X_y=True)
    >>> model = SMSNNLMERegressor(
    ...     curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    ... ).fit(X, y)
    >>> round(model.aic_, 1)
    358.7
    """

    # Pickles record this path, so it has to be the public one.
    __module__ = "sksmsn"

    _model: Model
    groups_: np.ndarray

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        eta: Any = None,
        *,
        init: Any = None,
        random: Any = None,
        covariates: Any = None,
        distribution: str = "skew-t",
        nu: Any = None,
        covariance: Any = "full",
        penalty: float = 0.0,
        fixed: Any = None,
        error_model: str = "constant",
        error_distribution: str | None = None,
        error_nu: float | None = None,
        correlation: str | None = None,
        error_by: Any = None,
        weight_col: Any = None,
        lower_limit: Any = None,
        upper_limit: Any = None,
        group_col: Any = None,
        subgroup_col: Any = None,
        subgroup_random: Any = None,
        subgroup_covariance: Any = "diag",
        time_col: Any = None,
        feature_cols: Any = None,
        solver: str = "newton",
        likelihood: str = "auto",
        reml: bool = False,
        integration_tol: float = 1e-3,
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.eta = eta
        self.init = init
        self.random = random
        self.covariates = covariates
        self.distribution = distribution
        self.nu = nu
        self.covariance = covariance
        self.penalty = penalty
        self.fixed = fixed
        self.error_model = error_model
        self.error_distribution = error_distribution
        self.error_nu = error_nu
        self.correlation = correlation
        self.error_by = error_by
        self.weight_col = weight_col
        self.lower_limit = lower_limit
        self.upper_limit = upper_limit
        self.group_col = group_col
        self.subgroup_col = subgroup_col
        self.subgroup_random = subgroup_random
        self.subgroup_covariance = subgroup_covariance
        self.time_col = time_col
        self.feature_cols = feature_cols
        self.solver = solver
        self.likelihood = likelihood
        self.reml = reml
        self.integration_tol = integration_tol
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            One row per measurement, in any order.
        y : array-like of shape (rows,)
            The responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.

        Returns
        -------
        self
        """
        previous = getattr(self, "_model", None) if self.warm_start else None
        return self._fit_from(previous, X, y, groups)

    @defer_interrupts
    def _fit_from(self, previous: Model | Precedent | None, X: Any, y: Any, groups: Any) -> Self:
        model = fit_model(self, X, y, groups, previous)
        self._adopt(model)
        warn_about(model)
        return self

    @defer_interrupts
    def with_estimates(
        self,
        X: Any,
        *,
        coef: Any,
        D: Any,
        sigma2: Any,
        lambda_: Any = None,
        nu: Any = None,
        error_params: Any = None,
        correlation_params: Any = None,
        levels: Any = None,
        subgroup_D: Any = None,
        error_nu: Any = None,
    ) -> Self:
        """Return a fitted copy that has these values, and knows no subject.

        Give it a patient's rows with :meth:`condition`. It uses the exact likelihood unless
        `likelihood` is "linearized", and its intervals take the values as known. What needs the
        training data, such as a standard error or `aic_`, is refused. :doc:`/published` shows how
        to convert a paper's values.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            Any rows that show the columns, such as one patient's.
        coef : dict or Series
            β, by the names of `coef_names_`. Those that `fixed` holds may be left out.
        D : array-like of shape (q, q), or DataFrame
            The dispersion matrix, in the order of `random` or else labelled by parameter.
        sigma2 : float or dict
            σ², or with `error_by` a dict of each level's.
        lambda_ : array-like of shape (q,), default=None
            The skewness, for a skewed distribution.
        nu : float or pair of float, default=None
            The tail parameter, for a distribution that has one. Default: the estimator's `nu`.
        error_params : float or dict, default=None
            θ of combined or power errors, or with `error_by` each level's.
        correlation_params : array-like of shape (order,), default=None
            The AR coefficients, or car1's correlation at unit lag.
        levels : dict, default=None
            ``{column: [labels]}``, for a column of labels that X does not show in full. A
            covariate's reference level comes first.
        subgroup_D : array-like of shape (r, r), or DataFrame, default=None
            As `D`, between subgroups.
        error_nu : float, default=None
            The degrees of freedom of t errors. Default: the estimator's `error_nu`.

        Returns
        -------
        SMSNNLMERegressor
        """
        given = Estimates(
            coef,
            D,
            sigma2,
            lambda_,
            nu,
            error_params,
            correlation_params,
            levels,
            subgroup_D,
            error_nu,
        )
        model = published_model(self, X, given)
        published = clone(self)
        published._adopt(model)
        return published

    def estimates(self) -> dict[str, Any]:
        """Return the population parameters, as the keywords of :meth:`with_estimates`.

        Returns
        -------
        dict
            Plain numbers, lists and dicts, ready for JSON. It holds no id and no response.
        """
        check_is_fitted(self)
        model = self._model
        if not (model.is_given or model.diagnosis.converged):
            warn(
                "These estimates are from a fit that has not converged, and a model that is made "
                "from them will not say so.",
                ConvergenceWarning,
            )
        return estimates_of(model)

    def _with_model(self, model: Model) -> Self:
        """Return a copy that holds another fit."""
        twin = copy.copy(self)
        twin._adopt(model)
        return twin

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted_attributes(model))

    if not TYPE_CHECKING:  # which would then let any misspelt attribute pass

        def __getattr__(self, name: str) -> Any:
            if name in OF_TRAINING and "_model" in vars(self):
                raise AttributeError(
                    f"{name} needs the training data, and a model from with_estimates has only "
                    "its estimates. To judge it on data, use log_likelihood(X, y)."
                )
            return object.__getattribute__(self, name)

    def _read(self, X: Any, *, continuing: bool = False, **options: Any) -> tuple[Model, Rows]:
        """Return the rows, and the model in the form that takes them."""
        rows = read_rows(self._model.schema, X, **options)
        model, rows = aligned(self._model, rows, continuing=continuing)
        model.check_curve(rows.panel)
        return model, rows

    def _read_new(
        self, X: Any, groups: Any, consequence: str, noisy: bool = False
    ) -> tuple[Model, Rows]:
        check_is_fitted(self)
        if isinstance(groups, int | float):
            raise TypeError(
                f"The second argument is groups, one id per row, but got {groups!r}. "
                "Pass confidence= and random_state= by name."
            )
        model, rows = self._read(X, continuing=True, groups=groups, noisy=noisy)
        if rows.ids is None and self._model.known.ids is not None:
            warn(
                f"The model was fitted with subject ids but got none here, so {consequence}. "
                f"{HOW_TO_GIVE_IDS} Only group_col reaches scorers and cross_val_predict.",
                MissingGroupsWarning,
            )
        return model, rows

    def _read_observed(self, X: Any, y: Any, groups: Any) -> tuple[Model, Rows]:
        check_is_fitted(self)
        if y is None:
            raise ValueError("y is None, but these rows need their responses.")
        grouped = self._model.training.ids is not None
        return self._read(X, y=y, groups=groups, need_ids=grouped)

    @defer_interrupts
    def predict(self, X: Any, groups: Any = None) -> Floats:
        """Forecast each row from its subject's history.

        A known subject gets its conditional mean (the paper's Theorem 4), and any other the
        population curve. A new subgroup of a known subject gets the subject's own curve.

        With `correlation`, the forecast carries the subject's nearby residuals
        over, except at a time that was observed: there it is the subject's curve, as for a fresh
        replicate. Without `time_col`, new rows follow the subject's history in row order, unless
        they begin by repeating all of it. A forecast is of the value before any censoring. Where
        an exact fit's mean does not exist, the median stands in, with a warning.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The rows to forecast.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.

        Returns
        -------
        ndarray of shape (rows,)
        """
        model, rows = self._read_new(
            X, groups, "it predicts the population curve (see predict_population)"
        )
        with Threads(self.n_jobs) as threads:
            return rows.restore(forecast.means(model, rows, threads))

    @defer_interrupts
    def predict_population(self, X: Any, groups: Any = None, *, kind: str = "typical") -> Floats:
        """Return the population's curve.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The rows. A data frame needs no id column.
        groups : array-like of shape (rows,), default=None
            Not used. A string in this place is taken as `kind`.
        kind : {"typical", "median", "mean"}, default="typical"
            `eta` with the random effects at zero, or the median or mean of new subjects' curves at
            each row. With skewed, heavy tails the typical curve can lie far from most subjects.

        Returns
        -------
        ndarray of shape (rows,)
        """
        check_is_fitted(self)
        kind = groups if isinstance(groups, str) else kind
        check_choice("kind", kind, population.KINDS)
        model, rows = self._read(X, ignore_ids=True)
        with Threads(self.n_jobs) as threads:
            return rows.restore(population.central_curve(model, rows.panel, threads, kind))

    @defer_interrupts
    def predict_interval(
        self,
        X: Any,
        groups: Any = None,
        confidence: float = 0.95,
        kind: str = "observation",
        *,
        plug_in: bool = False,
    ) -> Floats:
        """Return equal-tailed intervals from the fitted distribution, given each subject's history.

        The intervals reflect the uncertainty in the population parameters, in the subject's random
        effects and its tail weight, and the noise. They leave out the choice of model. They come
        from a fixed set of weighted nodes passed through `eta` itself, so a call always gives the
        same answer. Nodes where `eta` is undefined carry no weight.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The rows to forecast.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.
        confidence : float, default=0.95
            The probability that an interval covers.
        kind : {"observation", "curve", "population"}, default="observation"
            Cover a new measurement, the subject's curve without noise, or the typical curve of
            :meth:`predict_population`. The last is a pointwise confidence band, and needs no ids.
        plug_in : bool, default=False
            Take the population parameters as known. That is too narrow with few subjects. A model
            from :meth:`with_estimates` always does.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper limits.
        """
        check_choice("kind", kind, ("observation", "curve", "population"))
        check_confidence(confidence)
        levels = np.array([1 - confidence, 1 + confidence], dtype=float) / 2
        if kind == "population":
            return self._confidence_band(X, levels, plug_in)
        noisy = kind == "observation"
        model, rows = self._read_new(X, groups, "the intervals are those of unseen subjects", noisy)
        with Threads(self.n_jobs) as threads:
            return rows.restore(forecast.quantiles(model, rows, threads, levels, noisy, plug_in))

    def _confidence_band(self, X: Any, levels: Floats, plug_in: bool) -> Floats:
        check_is_fitted(self)
        if plug_in:
            raise ValueError(
                'kind="population" shows only the uncertainty in the coefficients, which '
                "plug_in=True leaves out. Drop plug_in, or use predict_population."
            )
        self._model.require_training(
            'A confidence band, kind="population",', "Use predict_population."
        )
        model, rows = self._read(X, ignore_ids=True)
        root, df = report.coefficient_spread(report.errors_of(model, "auto", self))
        with Threads(self.n_jobs) as threads:
            return rows.restore(
                population.confidence_band(model, rows.panel, threads, root, df, levels)
            )

    @defer_interrupts
    def subject_parameters(self, X: Any = None, *, groups: Any = None) -> pd.DataFrame:
        """Return subjects' curve parameters, with their covariates and random effects.

        They are conditional means, so a subject with few rows is drawn towards the population.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns), default=None
            Rows at which to give them. An unseen subject gets the population's values.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.

        Returns
        -------
        DataFrame of shape (subjects, k), or with a row for each row of X
            Without X it has the known subjects, indexed by `groups_`, at their mean covariates and
            without their subgroups' effects. With X it has X's index and each row's own values, and
            for :func:`~sksmsn.curves.compartments` also ``cl``, ``v`` and the rest, as the
            curve uses them at that row. A parameter that has such a name gains an underscore.
        """
        check_is_fitted(self)
        if X is not None:
            model, rows = self._read_new(X, groups, "these are the population's parameters")
            with Threads(self.n_jobs) as threads:
                columns = parameters_by_row(model, rows, threads)
            restored = {name: rows.restore(values) for name, values in columns.items()}
            return pd.DataFrame(restored, index=rows.index)
        if groups is not None:
            raise ValueError("groups came without X. Pass X too, or neither.")
        schema = self._model.schema
        known = self._model.known
        phi = subject_parameters(known.panel, known.posterior.phi)[: len(self.groups_)]
        index = pd.Index(self.groups_, name=schema.group_name, tupleize_cols=False)
        return pd.DataFrame(phi, index, list(schema.param_names), copy=True)

    @defer_interrupts
    def condition(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Return a copy that forecasts these subjects from these rows, with no refit.

        The rows become their subjects' whole history, replacing any that the model had. Other
        subjects stay known. The population parameters and the fit's criteria do not change.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The subjects' rows so far.
        y : array-like of shape (rows,)
            Their responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.

        Returns
        -------
        SMSNNLMERegressor
        """
        model, rows = self._read_observed(X, y, groups)
        with Threads(self.n_jobs) as threads:
            subjects = model.infer(rows, threads, model.exact, model.settings.integration_tol)
        if caution := describe_wild_rows(model, subjects, rows.order):
            warn(caution)
        conditioned = copy.copy(self)
        conditioned._model = model.conditioned(subjects)
        conditioned.__dict__.update(subject_attributes(conditioned._model))
        return conditioned

    def score(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> float:
        """Return R² of :meth:`predict`.

        R² barely tells distributions apart; :mod:`sksmsn.model_selection` has scorers that do.
        With limits, the forecasts are censored as the responses are.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The rows to forecast.
        y : array-like of shape (rows,)
            Their responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.
        sample_weight : array-like of shape (rows,), default=None
            The rows' weights.

        Returns
        -------
        float
        """
        predicted = self.predict(X, groups)
        table = Table(X)
        response = read_vector(np.ravel(y) if np.shape(y)[1:] == (1,) else y, "y", table.n_rows)[0]
        for argument, values in (("y", y), ("sample_weight", sample_weight)):
            check_alignment(
                table,
                values.index if isinstance(values, pd.Series | pd.DataFrame) else None,
                argument,
            )
        if self._model.schema.has_limits:
            _, rows = self._read(X, y=response.values, ignore_ids=True)
            observed = rows.restore(rows.panel.y)
            predicted = rows.clipped(predicted)
        else:
            observed = response.numbers()
        return float(r2_score(observed, predicted, sample_weight=sample_weight))

    @defer_interrupts
    def log_likelihood(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        method: str | None = None,
        integration_tol: float | None = None,
    ) -> float:
        """Return the total marginal log-likelihood of these subjects, at the fitted parameters.

        Only these rows count: a known subject's history is not used. It is never the restricted
        likelihood, even with `reml`.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The subjects' rows.
        y : array-like of shape (rows,)
            Their responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.
        method : {"linearized", "exact"}, default=None
            The paper's Theorem 1, or the integral itself. Default: the one that the fit used.
        integration_tol : float, default=None
            The error allowed in a subject's exact value. Default: the fit's. If it cannot be
            met, :class:`~sksmsn.exceptions.IntegrationWarning` says so.

        Returns
        -------
        float
        """
        model, rows = self._read_observed(X, y, groups)
        if method is not None:
            check_choice("method", method, LIKELIHOODS)
        exact = model.exact if method is None else method == "exact"
        if model.schema.has_limits and not exact:
            raise ValueError(f"{NEEDS_EXACT}. Leave out method.")
        if model.theta.noise.df and not exact:
            raise ValueError(f"{T_NEEDS_EXACT}. Leave out method.")
        tol = model.settings.integration_tol if integration_tol is None else integration_tol
        check_positive("integration_tol", tol)
        with Threads(self.n_jobs) as threads:
            return float(model.infer(rows, threads, exact, tol).posterior.loglik.sum())

    @defer_interrupts
    def sample(
        self,
        X: Any,
        groups: Any = None,
        random_state: Any = None,
        *,
        kind: str = "observation",
        n_samples: int | None = None,
        conditional: bool = False,
    ) -> Floats:
        """Draw responses from the fitted model, by default for a new subject under each id.

        They take the population parameters as known. They are not censored, and a fit with the
        same limits censors them.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The design.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.
        random_state : int, Generator, RandomState or None, default=None
            Seeds the draws.
        kind : {"observation", "curve"}, default="observation"
            Draw measurements, or the subjects' curves without noise.
        n_samples : int, default=None
            The number of times that each subject is drawn.
        conditional : bool, default=False
            Draw a known subject given its history. Its parameters are then resampled from weighted
            nodes of the exact posterior, so some draws repeat.

        Returns
        -------
        ndarray of shape (rows,), or (n_samples, rows)
        """
        check_choice("kind", kind, simulation.KINDS)
        if n_samples is not None:
            check_count("n_samples", n_samples)
        noisy = kind == "observation"
        model, rows = self._read_new(X, groups, "each row is drawn as a subject of its own", noisy)
        with Threads(self.n_jobs) as threads:
            draws = simulation.sample(
                model,
                rows,
                threads,
                as_generator(random_state),
                n_draws=int(n_samples or 1),
                noisy=noisy,
                conditional=conditional,
            )
        simulation.warn_of_undefined(np.isnan(draws.sum(axis=1)))
        restored = rows.restore(draws.T).T
        return restored[0] if n_samples is None else restored

    @defer_interrupts
    def standard_errors(self, kind: str = "auto") -> pd.Series:
        """Return the standard error of each estimated parameter, from the training data.

        Parameters
        ----------
        kind : {"auto", "hessian", "score", "sandwich"}, default="auto"
            "hessian" inverts the likelihood's curvature. "auto" is that kind, since its intervals
            from :meth:`conf_int` cover with few subjects or many. "score" is the paper's: it
            inverts the outer product of the subjects' scores, with ν held fixed, and is too large
            unless subjects far outnumber parameters. "sandwich" allows for a wrong distribution,
            and is too small with few subjects. "auto" is the sandwich instead if `error_nu` is
            estimated and there are five subjects or more for each parameter.

        Returns
        -------
        Series of shape (parameters,)
            Indexed by `coef_names_`, then those that the model has of ``sigma2``, ``D[a,b]``,
            ``lambda[a]``, ``nu`` (or ``nu1``, ``nu2``), ``theta``, ``error_nu``, and
            ``ar1``, ... or ``car1``.
            With `error_by`, each level has its ``sigma2[level]`` and ``theta[level]``.
            Such a name gains an underscore if a coefficient has it too. A value that does not
            exist is NaN; ``attrs["reasons"]`` says why, and ``attrs["kind"]`` names the kind.
        """
        check_is_fitted(self)
        self._model.require_training("standard_errors")
        return report.errors_of(self._model, kind, self).standard_errors()

    @defer_interrupts
    def conf_int(self, confidence: float = 0.95, kind: str = "auto") -> pd.DataFrame:
        """Return a confidence interval for each estimated parameter.

        A coefficient's interval is ``± t(df) √(1 + m/df)`` standard errors, which is exact for a
        balanced random intercept and for linear regression. For the m terms of a random parameter,
        df is subjects − m. For the m other terms it is the rows left by the random effects, less
        m. A term that varies between subgroups, of a parameter that does too, counts the subgroups
        instead. The sandwich kind counts subjects for all terms, and the score kind uses normal
        quantiles, as the paper does. With `reml` the curvature's errors need no factor
        ``√(1 + m/df)``. Bounded parameters' intervals are symmetric on a log or logit scale.

        Parameters
        ----------
        confidence : float, default=0.95
            The probability that an interval covers.
        kind : {"auto", "hessian", "score", "sandwich", "profile"}, default="auto"
            The kind of standard error. "profile" needs none: it refits with each coefficient held,
            to find where the likelihood-ratio test rejects. It gives the coefficients alone, makes
            no correction for few subjects, and has an infinite limit where the data set none. It is
            by maximum likelihood, even with `reml`.

        Returns
        -------
        DataFrame of shape (parameters, 2)
            ``lower`` and ``upper``, with the index and ``attrs`` of :meth:`standard_errors`.
        """
        check_is_fitted(self)
        check_choice("kind", kind, ("auto", *report.KINDS, "profile"))
        self._model.require_training("conf_int")
        errors = report.errors_of(self._model, "auto" if kind == "profile" else kind, self)
        if kind == "profile":
            rough = np.linalg.norm(report.coefficient_spread(errors)[0], axis=1)
            return profile_intervals(self._model, rough, confidence)
        return report.wald_table(errors, confidence)[["lower", "upper"]]

    @defer_interrupts
    def summary(self, kind: str = "auto", confidence: float = 0.95) -> report.Summary:
        """Report the estimates, standard errors and tests, and explain anything unusual.

        Parameters
        ----------
        kind : {"auto", "hessian", "score", "sandwich"}, default="auto"
            The kind of standard error.
        confidence : float, default=0.95
            The probability that an interval covers.

        Returns
        -------
        Summary
            It prints as text, and as HTML in a notebook or through ``to_html()``. Its numbers are
            in the DataFrames ``parameters``, ``random_effects`` and ``correlations``.
        """
        check_is_fitted(self)
        self._model.require_training("summary", "estimates() lists those.")
        return report.summarise(self, kind, confidence)

    def solver_report(self) -> pd.DataFrame:
        """Return a row for each run that the solver made, in order.

        A fit grows in stages, from the normal distribution to the one that was asked for, and may
        try several starts at each. :doc:`/solver` explains how to read the table.

        Returns
        -------
        DataFrame of shape (runs, 6)
            ``stage`` names the run's distribution, and ``start`` where it began. ``status`` is one
            of those of `status_`, or else "duplicate" or "abandoned" for a run that was stopped
            because it repeated another or lay far below one. ``loglik`` is where it ended, without
            any penalty, after ``n_iter`` iterations. ``chosen`` marks the run that became the fit.
            ``attrs["remedies"]`` lists the extra starts and rescues that were used. A model that
            was saved before runs were recorded has no rows.
        """
        check_is_fitted(self)
        return self._model.diagnosis.report()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return storage.dump_state(self.__dict__)

    @defer_interrupts
    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arguments that were added after the model was saved take their defaults.
        self.__dict__.update(storage.load_state(SMSNNLMERegressor().get_params() | state))


def fitted_model(estimator: Any) -> Model:
    """Return the model inside an argument that must be a fitted estimator."""
    if not isinstance(estimator, SMSNNLMERegressor):
        raise TypeError(
            f"model must be a fitted SMSNNLMERegressor, not {type(estimator).__name__}. Take "
            "it from a search with search.best_estimator_, or a pipeline with pipeline[-1]."
        )
    check_is_fitted(estimator)
    return estimator._model
