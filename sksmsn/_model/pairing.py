"""Match the rows of two fits, which may have come in different orders."""

import numpy as np

from sksmsn._model.model import Model
from sksmsn._utils.typing import Floats, Ints


def _signatures(model: Model, features: list[str], grouped: bool) -> Floats:
    """Return what is known of each row, by which the same row is found in another fit."""
    panel = model.training.panel
    names = model.schema.feature_names
    columns = [panel.y, panel.sides, *(panel.X[:, names.index(name)] for name in features)]
    if grouped:
        # Subjects are told apart by their responses, so that their ids may be written otherwise.
        extremes = (pick.reduceat(panel.y, panel.offsets[:-1]) for pick in (np.minimum, np.maximum))
        columns += [mark[panel.subject] for mark in (panel.sizes, *extremes)]
    return np.column_stack(columns)


def _shared(first: Model, second: Model) -> tuple[list[str], bool]:
    """Return the features that both models have, and whether both have subjects."""
    one = first.schema
    other = second.schema
    # An array's columns are named by position, which identifies them only at the same width.
    comparable = (one.columns and other.columns) or one.n_columns == other.n_columns
    features = [name for name in one.feature_names if comparable and name in other.feature_names]
    return features, first.training.ids is not None and second.training.ids is not None


def data_difference(first: Model, second: Model) -> str | None:
    """Say how the training data differ, in anything but order, among what both models use."""
    if len(first.order) != len(second.order):
        return f"one has {len(first.order)} rows and the other {len(second.order)}"
    shared, grouped = _shared(first, second)
    checks: list[tuple[str, list[str], bool]] = [
        ("their responses differ, or are censored differently", [], False)
    ]
    checks += [(f"their column {name!r} differs", [name], False) for name in shared]
    checks.append(("their rows belong to different subjects", shared, grouped))
    for difference, features, by_subject in checks:
        left, right = (_signatures(model, features, by_subject) for model in (first, second))
        if not np.array_equal(left[np.lexsort(left.T)], right[np.lexsort(right.T)]):
            return difference
    return None


def row_classes(first: Model, second: Model) -> tuple[Ints, Ints]:
    """Number the rows of two fits to the same data. Those that look alike share a number."""
    both = np.vstack([_signatures(model, *_shared(first, second)) for model in (first, second)])
    classes = np.unique(both + 0.0, axis=0, return_inverse=True)[1].ravel()
    return classes[: len(first.order)], classes[len(first.order) :]


def matching_rows(first: Model, second: Model) -> Ints:
    """Return, for each row of the second fit's panel, the same row of the first's."""
    left, right = row_classes(first, second)
    as_given = first.order.argsort()[second.order]
    if np.array_equal(left[as_given], right):
        return as_given
    if left.max() + 1 < len(left):
        raise ValueError(
            "The models were fitted to rows in different orders, and some rows look alike, so "
            "they cannot be matched. Fit both to the same X and y."
        )
    return left.argsort()[right]
