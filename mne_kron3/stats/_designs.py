"""From event types, an array, a DataFrame or a formula to named columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mne_kron3._models.design import Design
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The n named columns of a design for r rows, which are trials or subjects."""

    names: list[str]
    matrix: Array  # (r, n), with NaN in the rows that lack a value
    # Combinations (n,) of the terms that have a name too
    others: dict[str, Array] = field(default_factory=dict)

    @property
    def is_complete(self) -> Array:
        """For each row, whether it has all its values."""
        return np.count_nonzero(np.isnan(self.matrix), axis=1) == 0

    def design(self, rows: Array, unit: str) -> tuple[Design, Array]:
        """Return the design, with columns of order 1, and the factors that made it so.

        Raise unless these ``rows`` tell all terms apart, and leave a residual.
        """
        matrix = self.matrix[rows]
        if len(matrix) <= len(self.names):
            raise ValueError(
                f"The design has {len(self.names)} terms, so errors need at least "
                f"{len(self.names) + 1} {unit}, but there are {len(matrix)}."
            )
        sizes = np.abs(matrix).max(axis=0)
        if empty := listed(np.array(self.names)[sizes == 0]):
            raise ValueError(
                f"The term {empty} is zero in all {unit} that have a signal and all "
                "their values. Leave it out of the design."
            )
        if Design.spanning(matrix).n_terms < len(self.names):
            null = np.abs(np.linalg.svd(matrix / sizes, full_matrices=False)[2][-1])
            raise ValueError(
                f"The terms {listed(np.array(self.names)[null > 1e-3])} cannot be told "
                "apart, since one is a combination of the others. Leave one out."
            )
        return Design(self.matrix / sizes), 1 / sizes


def read_design(
    design: Any, names: Sequence[str] | None, table: pd.DataFrame, unit: str
) -> Terms:
    """Return the terms of a formula over ``table``, or of a matrix with its rows."""
    if isinstance(design, str):
        terms = _of_formula(design, table)
    else:
        terms = _of_matrix(design)
    if len(terms.matrix) != len(table):
        raise ValueError(
            f"design_matrix has {len(terms.matrix)} rows, but there are {len(table)} "
            f"{unit}. Give one row for each."
        )
    if names is not None:
        names = [names] if isinstance(names, str) else list(map(str, names))
        if len(names) != len(terms.names):
            raise ValueError(
                f"There are {len(names)} names for {len(terms.names)} columns of the "
                "design. Give one for each."
            )
        terms = Terms(names, terms.matrix, terms.others)
    if repeated := listed({x for x in terms.names if terms.names.count(x) > 1}):
        raise ValueError(f"Several terms are named {repeated}. Give each its own name.")
    if not terms.names:
        raise ValueError("The design has no terms. Give it at least a column of ones.")
    if np.isinf(terms.matrix).any():
        row, column = np.argwhere(np.isinf(terms.matrix))[0]
        raise ValueError(
            f"The term {terms.names[column]} is infinite in row {row}. Correct that "
            "value, or set it to NaN to leave the row out."
        )
    return terms


def _of_matrix(design: Any) -> Terms:
    is_named = isinstance(design, pd.DataFrame | pd.Series | dict)
    if not is_named and np.ndim(design) not in (1, 2):
        raise ValueError(
            "design_matrix must be a formula, a DataFrame or an array with a column "
            f"for each term, got {type(design).__name__} of shape {np.shape(design)}."
        )
    frame, columns = pd.DataFrame(design), []
    names = [str(x) if is_named else f"x{x}" for x in frame.columns]
    for name, (_, column) in zip(names, frame.items(), strict=True):
        try:
            columns.append(column.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The column {name} of design_matrix does not hold numbers. For "
                f"categories, use a formula such as '~ {name}' over the metadata."
            ) from error
    return Terms(names, np.reshape(columns, (len(names), len(frame))).T)


def _of_formula(formula: str, table: pd.DataFrame) -> Terms:
    from formulaic import ModelMatrix, model_matrix
    from formulaic.errors import FormulaicError

    table = table.reset_index(drop=True).rename(columns=str).infer_objects()
    try:
        # Rows with a gap go first, since center() and the like would spread a NaN.
        used = [
            x for x in table if re.search(rf"(?<!\w){re.escape(x)}(?![\w(])", formula)
        ]
        complete = table.dropna(subset=used).apply(_without_unused_categories)
        if complete.empty:
            raise ValueError(f"No row has all the values of {listed(used)}.")
        columns = model_matrix(formula, complete, context={})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {formula!r} fails: {str(error).splitlines()[0]} It may use "
            f"the columns {listed(table.columns, 20)}."
        ) from error
    if not isinstance(columns, ModelMatrix):
        raise ValueError(
            f"The formula {formula!r} must have one part, to the right of ~, as in "
            "'~ condition + rt'. The data are its left side."
        )
    others, spec = {}, columns.model_spec
    if "condition" in used and not pd.api.types.is_float_dtype(complete["condition"]):
        # Estimated marginal means: as if every trial had that condition.
        for name in complete["condition"].unique():
            alike = complete.copy()
            alike.loc[:, "condition"] = name
            others[str(name)] = spec.get_model_matrix(alike).mean().to_numpy(float)
    matrix = columns.reindex(table.index).to_numpy(float)
    return Terms(list(map(str, columns.columns)), matrix, others)


def _without_unused_categories(column: pd.Series) -> pd.Series:
    is_categorical = column.dtype == "category"
    return column.cat.remove_unused_categories() if is_categorical else column
