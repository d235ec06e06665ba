"""The design: what each coefficient multiplies. Terms that never change are the paper's A_i."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sksmsn._input.layout import Layout
from sksmsn._input.schema import Schema
from sksmsn._input.shifts import owners_with
from sksmsn._input.terms import Covariates
from sksmsn._utils.typing import Floats, Ints


def build_design(
    schema: Schema, covariates: Covariates, changing: Collection[Any], layout: Layout
) -> tuple[Floats, Ints, Ints]:
    """Return a panel's ``design`` and ``owner``, and the targets of the terms that change.

    Those are the terms that read any of the `changing` columns.
    """
    firsts = layout.offsets[:-1] if layout.order is None else layout.order[layout.offsets[:-1]]
    by_subject = {key: one.take(firsts) for key, one in covariates.items()}
    design = np.ones((len(firsts), len(schema.coef_names)))
    is_changing = np.zeros(len(schema.coef_names), dtype=bool)
    moved = np.zeros(len(schema.coef_names), dtype=np.int64)
    moved[schema.intercepts] = np.arange(len(schema.param_names))
    for parameter, term, own in schema.placed_terms():
        moved[own] = parameter
        if term.keys.isdisjoint(changing):
            design[:, own] = term.columns(by_subject)
        else:
            is_changing[own] = True
    return design, owners_with(moved, is_changing), moved[is_changing]
