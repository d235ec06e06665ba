"""Standard errors of the reported parameters, by the delta method."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sksmsn._model.model import Model
from sksmsn._model.report import information, kinks
from sksmsn._model.report.quantities import Quantity, index_of, nu_at_limit, quantities, values
from sksmsn._model.report.surface import surface_at
from sksmsn._utils.arguments import check_choice
from sksmsn._utils.progress import StatusLine
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

KINDS = {
    "score": information.by_score,
    "hessian": information.by_hessian,
    "sandwich": information.by_sandwich,
}
#: A parameter is undetermined if this share of its gradient lies along flat directions.
_FLAT_SHARE = 0.03
#: With fewer subjects than this for each parameter, the sandwich kind is too small.
_SANDWICH_SUBJECTS = 5

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


class Errors(NamedTuple):
    """The sampling covariance of a model's quantities, on the scale of `quantities.values`."""

    model: Model
    kind: str
    described: list[Quantity]
    root: Floats  # (quantities, any): the covariance is root rootᵀ; NaN rows have a reason
    reasons: dict[str, str]

    def label(self, table: Labelled) -> Labelled:
        table.attrs = {"kind": self.kind, "reasons": dict(self.reasons)}
        return table

    def reported_root(self) -> Floats:
        """Return `root` on the scale of `quantities.estimates`."""
        root = self.root.copy()
        noise = self.model.theta.noise
        if noise.continuous:
            root[-1] *= -np.exp(-noise.serial[0])
        return root

    def standard_errors(self) -> pd.Series:
        sizes = np.linalg.norm(self.reported_root(), axis=1)
        return self.label(pd.Series(sizes, index_of(self.described), name="std_error"))

    def covariance(self) -> pd.DataFrame:
        root = self.reported_root()
        index = index_of(self.described)
        return self.label(pd.DataFrame(root @ root.T, index, index))


def _too_few_subjects(model: Model, kind: str, size: int) -> str:
    """The scores sum to zero, so n subjects' scores span only n − 1 directions."""
    n = model.training.panel.n_subjects
    needed = {"score": size, "sandwich": len(model.theta.beta)}.get(kind, 0)
    if n > needed:
        return ""
    return f'the {kind} kind needs more than {needed} subjects here, not {n}; use kind="hessian"'


def _default_kind(model: Model) -> str:
    """Return the curvature's kind, unless t errors call for the sandwich and subjects allow it.

    Slips among normal errors give a t so low a ν that its curvature overstates the information.
    """
    if not model.theta.noise.estimates_df:
        return "hessian"
    is_large = model.training.panel.n_subjects >= _SANDWICH_SUBJECTS * len(quantities(model))
    return "sandwich" if is_large else "hessian"


def errors_of(model: Model, kind: str, options: Any) -> Errors:
    """Return one kind of standard error, from the training data. `options` is the estimator."""
    check_choice("kind", kind, ("auto", *KINDS))
    model.require_training("A standard error")
    kind = _default_kind(model) if kind == "auto" else kind
    model.check_curve()
    if kind not in model.cache:
        with StatusLine(options.verbose, "working", "standard errors") as status:
            model.cache[kind] = _work_out(model, kind, Threads(options.n_jobs, status.update))
    return Errors(model, kind, *model.cache[kind])


def _work_out(
    model: Model, kind: str, threads: Threads
) -> tuple[list[Quantity], Floats, dict[str, str]]:
    papers = kind == "score"
    with threads, np.errstate(all="ignore"):
        # Across a fold of the coordinates the score is zero, so the paper's is taken beside it.
        hold_nu = papers or not model.nu_estimated or nu_at_limit(model)
        around = surface_at(model, threads, hold_nu=hold_nu, inside=papers)
        spread = KINDS[kind](around)
        if model.reml and kind == "hessian":
            spread = information.given_the_variances(spread)
        by_beta = around.space.basis @ spread.surface.axes[around.space.layout.beta] @ spread.root
        kinked = []
        if kind in ("hessian", _default_kind(model)):
            kinked = kinks.kinked_coefficients(model, around.problem, by_beta)
        if kinked and model.exact:  # the curvature at a kink would take the break point as known
            spread = KINDS[kind](replace(around, exact=None))
    surface = spread.surface
    slopes = information.jacobian(lambda u: values(model, surface.parameters(u)), surface.size)
    # The column of zeros lets a row be NaN even where no direction is determined.
    root = np.column_stack([slopes @ spread.root, np.zeros(len(slopes))])
    flat, whole = (np.linalg.norm(part, axis=1) for part in (slopes @ spread.flat, slopes))

    described = quantities(model)
    reasons = {}
    shortage = _too_few_subjects(model, kind, surface.size - model.n_held)
    for j, quantity in enumerate(described):
        reason = quantity.reason or shortage or kinks.REASON * (j in kinked)
        if not reason and papers and whole[j] == 0:
            reason = "the score kind holds it fixed"
        if not reason and not flat[j] < _FLAT_SHARE * whole[j]:
            reason = "the likelihood is flat in it, or not at a maximum"
        if reason:
            root[j] = np.nan
            reasons[quantity.name] = reason
    return described, root, reasons
