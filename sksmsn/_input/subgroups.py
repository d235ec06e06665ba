"""Subgroups: from a column of labels to each row's slot among its subject's subgroups.

A label's *key* is a number that depends on the label alone, so that rows which are read
apart agree on it. Dosing records may name subgroups too, even ones that have no row.
"""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, is_missing, plain
from sksmsn._input.labels import describe_duplicates, near_duplicates
from sksmsn._input.layout import Layout
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.arrays import numbered, paired
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints

#: With carry-over the cost grows with the cube of a subject's subgroups, which is limited to this.
MOST_CARRIED = 100
#: A text's key has this many bytes of its hash, which a float holds exactly.
_KEY_BYTES = 6


def key_of(label: Any) -> float:
    """Return a number itself, also if it is written as text, and otherwise a hash."""
    text = str(label)
    is_whole = text.lstrip("-").isdecimal() and str(int(text)) == text
    if (is_whole and float(text) == int(text)) or isinstance(label, bool | float):
        return float(label)
    digest = hashlib.blake2b(text.encode(), digest_size=_KEY_BYTES).digest()
    return int.from_bytes(digest) + 0.5


class Labelled(NamedTuple):
    """A column of subgroups, as `read_regimens` takes any column."""

    column: Column  # of numbers, which are positions if it has `levels`
    labels: dict[float, Any]  # by key

    def keys(self, values: Floats) -> Floats:
        """Return the keys of these values of the column, and NaN for NaN."""
        if not self.column.levels:
            return values
        table = np.array([*map(key_of, self.column.levels), np.nan])
        return table[np.nan_to_num(values, nan=-1).astype(np.int64)]


def read_labels(column: Column, recorded: Iterable[str]) -> Labelled:
    """Read the subgroups' column. The regimens may have `recorded` further labels."""
    codes, distinct = pd.factorize(column.values, use_na_sentinel=False)
    if is_missing(distinct).any():
        raise column.missing_error(is_missing(column.values).argmax())
    labels = list(map(plain, distinct))
    if pairs := near_duplicates(labels):
        warn(describe_duplicates(column.title, pairs, "subgroups"))
    keys = np.array(list(map(key_of, labels)))
    found = {key_of(label): label for label in recorded} | dict(
        zip(keys.tolist(), labels, strict=True)
    )
    if not any(isinstance(label, str) for label in found.values()) or not list(recorded):
        return Labelled(Column(keys[codes], column.title, column.row_labels), found)
    levels = tuple(dict.fromkeys([*map(str, labels), *recorded]))
    positions = np.array([levels.index(str(label)) for label in labels], dtype=float)
    return Labelled(column._replace(values=positions[codes], levels=levels), found)


def regimen_of_each(events: Floats) -> Ints:
    """Number the regimens, and return that of each record."""
    is_closing = events[:, at.TIME] == np.inf
    return is_closing.cumsum() - is_closing


class Slotted(NamedTuple):
    """Rows and records, with slots in place of keys."""

    slots: Ints  # (rows,)
    keys: Floats  # (subjects, slots)
    firsts: Ints  # (rows,): where each one's records begin
    events: Floats


def assign_slots(layout: Layout, keys: Floats, firsts: Ints, events: Floats) -> Slotted:
    """Number each subject's subgroups. Any `events` have keys, or NaN, as their last column."""
    subject = owners = layout.spread(np.arange(len(layout.offsets) - 1))
    pairs = paired(owners, keys)
    recorded = np.zeros(0, dtype=np.int64)
    if len(events) and not np.isnan(events[:, -1]).all():
        if layout.ids is None:  # each row is a subject, and those of one regimen can share slots
            owners = np.unique(firsts, return_inverse=True)[1]
        firsts, events, event_owners = _own_records(owners, firsts, events)
        recorded = np.flatnonzero(~np.isnan(events[:, -1]))
        pairs = np.append(
            paired(owners, keys), paired(event_owners[recorded], events[recorded, -1])
        )

    distinct, which = np.unique(pairs, return_inverse=True)
    counts = np.bincount(distinct.real.astype(np.int64))
    owner, slot = numbered(counts)
    table = np.full((len(counts), counts.max()), np.nan)
    table[owner, slot] = distinct.imag
    if len(recorded):
        events[recorded, -1] = slot[which[len(subject) :]]
    return Slotted(slot[which[: len(subject)]], table[owners[layout.offsets[:-1]]], firsts, events)


def _own_records(owners: Ints, firsts: Ints, events: Floats) -> tuple[Ints, Floats, Ints]:
    """Give each owner a copy of its regimens. Also return the owner of each new record."""
    regimens = regimen_of_each(events)
    distinct, which = np.unique(paired(owners, firsts), return_inverse=True)
    starts = distinct.imag.astype(np.int64)
    sizes = np.bincount(regimens)[regimens[starts]]
    copy, within = numbered(sizes)
    new_starts = sizes.cumsum() - sizes
    return new_starts[which], events[starts[copy] + within], distinct.real.astype(np.int64)[copy]


def series_layout(layout: Layout, slots: Ints) -> Layout:
    """Return the layout in which each run of a subgroup's rows stands for a subject."""
    is_first = np.append(True, np.diff(slots) != 0)
    is_first[layout.offsets[:-1]] = True
    starts = np.flatnonzero(is_first)
    ids = None if layout.ids is None else layout.spread(layout.ids)[starts]
    return Layout(ids, np.append(starts, len(slots)), layout.order)


def after_known(panel: Panel, known: Floats) -> Panel:
    """Return the panel with each subject's `known` keys in their slots, and its others after."""
    keys = panel.shifts.keys
    subject, slot = np.nonzero(~np.isnan(keys))
    known_subject, known_slot = np.nonzero(~np.isnan(known))
    found = pd.Index(paired(known_subject, known[known_subject, known_slot])).get_indexer(
        pd.Index(paired(subject, keys[subject, slot]))
    )
    is_new = found < 0
    new_slots = np.append(known_slot, 0)[found]
    n_known = np.bincount(known_subject, minlength=len(keys))
    n_new = np.bincount(subject[is_new], minlength=len(keys))
    new_slots[is_new] = n_known[subject[is_new]] + numbered(n_new)[1]

    moves = np.zeros(keys.shape)
    moves[subject, slot] = new_slots
    joined = resized(known, int((n_known + n_new).max()), np.nan).copy()
    joined[subject, new_slots] = keys[subject, slot]
    X = panel.X.copy()
    X[:, panel.shift_columns.stop - 1] = moves[panel.subject, panel.slots]
    return panel._replace(X=X, events=_moved_records(panel, moves)).with_keys(joined)


def _moved_records(panel: Panel, moves: Floats) -> Floats:
    if not panel.shifts.carries:
        return panel.events
    events = panel.events.copy()
    regimens = regimen_of_each(events)
    owners = np.full(regimens[-1] + 1, -1)
    owners[regimens[panel.X[:, -2].astype(np.int64)]] = panel.subject
    own = (owners[regimens] >= 0) & ~np.isnan(events[:, -1])
    events[own, -1] = moves[owners[regimens[own]], events[own, -1].astype(np.int64)]
    return events


def check_subgroups(panel: Panel, column: Any, shared: list[str]) -> None:
    """Warn of subgroups whose variance cannot be told from another. `shared` are also random."""
    n_subgroups = np.count_nonzero(~np.isnan(panel.shifts.keys))
    if panel.n_slots == 1 and shared:
        warn(
            f"Each subject has one subgroup in {column!r}, so the variance of {', '.join(shared)} "
            "between subgroups cannot be told from that between subjects. Only their sum is "
            "estimated. Leave subgroup_col out, or check that it and group_col are not swapped."
        )
    elif n_subgroups > panel.n_subjects and np.bincount(panel.series).max() == 1:
        warn(
            f"Each row has a subgroup of its own in {column!r}, so the variance between subgroups "
            "cannot be told from the errors' variance, except by how each follows the curve. Leave "
            "subgroup_col out, or hold sigma2 with fixed."
        )
