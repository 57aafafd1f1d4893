"""The kinds of term in a `Table`, after Oelker and Tutz.

Each turns columns of the data into columns of the design, and says which linear functions of its
coefficients a penalty acts on, such as the differences between the levels of a factor.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from glampen._axes.coordinates import Coordinates, level_codes
from glampen._base import Array, Matrix, Sparse, integer, number
from glampen._designs.bspline import bspline_basis
from glampen._designs.structure import Levels
from glampen._penalties.maps import all_pairs, difference_matrix, edge_matrix
from glampen._storable import storable
from glampen._tables import columns
from glampen._tables.columns import Columns
from glampen._tensor.kronecker import row_products

Learned: TypeAlias = dict[str, Any]  # levels, scalings and the like; the keys are in model files
Kind = TypeVar("Kind", bound="TableTerm")


class PenalizedRows(NamedTuple):
    """Linear functions of a term's coefficients that a penalty acts on."""

    matrix: Sparse | None  # along the first axis; None for the coefficients themselves
    factors: Array
    grouping: str = ""  # "all": the rows form one group; "first": one for each row of `matrix`
    ridge: bool = False  # squared, whatever the penalty


class TableTerm:
    """A term of a `Table`.

    `_learn` returns copies that remember the training data. The other methods work on those copies.
    """

    name: str | None
    _is_intercept = False

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        raise NotImplementedError

    def _matrix(self, data: Columns) -> Matrix:
        raise NotImplementedError

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        raise NotImplementedError

    def _levels(self, coef: Array) -> Levels | None:
        return None

    def _describe(self, coef: Array) -> str:
        return f"{coef.item():.6g}"

    def _with(self: Kind, name: Hashable, **learned: object) -> Kind:
        """A copy that has learned these things, and has this name unless it was given one."""
        return dataclasses.replace(self, name=str(self.name or name), _learned=learned)  # type: ignore[type-var]


def _scaling(data: Columns, column: Hashable, standardize: bool) -> tuple[float, float]:
    """The centre and the unit of a column."""
    x = columns.covariate(data, column)
    return (float(x.mean()), float(x.std()) or 1.0) if standardize else (0.0, 1.0)


def _scaled(data: Columns, column: Hashable, scaling: tuple[float, float]) -> Array:
    return (columns.covariate(data, column) - scaling[0]) / scaling[1]


@storable("linear_term")
@dataclass(eq=False)
class Linear(TableTerm):
    """One coefficient for a numeric column.

    Here and in the other terms, a date counts as its days since 1970, and a duration as its days.

    Parameters
    ----------
    column : str
    penalized : bool
    standardize : bool
        Centre the column and scale it to unit variance. The coefficient is then for one standard
        deviation, and new rows are scaled in the same way.
    name : str, optional
        By default the column's.
    """

    column: Hashable
    _: KW_ONLY
    penalized: bool = True
    standardize: bool = False
    name: str | None = None
    _learned: Learned = field(default_factory=dict, repr=False)

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        yield self._with(self.column, scaling=_scaling(data, self.column, self.standardize))

    def _matrix(self, data: Columns) -> Matrix:
        return _scaled(data, self.column, self._learned["scaling"])[:, None]

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        return [PenalizedRows(None, np.ones(1))] if self.penalized else []


class _Categorical(TableTerm):
    """A term with a coefficient, or a row of them, for each level of a column."""

    _learned: Learned

    @staticmethod
    def _read(
        data: Columns, column: Hashable, levels: Coordinates | None, ordered: bool
    ) -> Learned:
        """The levels of a column, and the share of the rows that each has."""
        levels = columns.levels_of(data, column, levels, ordered)
        codes = level_codes(f"column {column!r}", columns.labels(data, column), levels)
        shares = np.bincount(codes, minlength=len(levels)) / len(codes)
        # A level without rows counts as half a row, so that it stays tied to the others.
        return {"column": column, "levels": levels, "shares": np.maximum(shares, 0.5 / len(codes))}

    def _codes(self, data: Columns) -> Array:
        column = self._learned["column"]
        return level_codes(
            f"column {column!r}", columns.labels(data, column), self._learned["levels"]
        )

    @property
    def _count(self) -> int:
        return len(self._learned["levels"])

    def _indicators(self, data: Columns) -> Sparse:
        return sparse.eye_array(self._count, format="csr")[self._codes(data)]

    def _fusion(self, edges: Array, level_weights: bool) -> PenalizedRows:
        """The differences across edges between levels.

        The weights of Bondell and Reich make the term's penalty grow with its number of free
        coefficients, and not with its number of edges.
        """
        factors = np.ones(len(edges))
        if level_weights:
            sizes = np.sqrt(self._learned["shares"][edges].sum(axis=1))
            factors = sizes * min((self._count - 1) / len(edges), 1)
        return PenalizedRows(edge_matrix(edges, self._count), factors)

    def _edges(self, ordinal: bool) -> Array:
        """The pairs of levels that may fuse: all, or only neighbours if they are `ordinal`."""
        chain = np.arange(self._count - 1)[:, None] + np.arange(2)
        return chain if ordinal else all_pairs(self._count)

    def _levels(self, coef: Array) -> Levels:
        return Levels(self._learned["levels"].tolist(), coef.reshape(self._count, -1))


@storable("nominal_term")
@dataclass(eq=False)
class Nominal(_Categorical):
    """A factor whose levels may fuse in any pairs. The first level is the reference.

    Parameters
    ----------
    column : str
    levels : sequence, optional
        By default those that occur, sorted. List any that only new rows will have.
    name : str, optional
    """

    column: Hashable
    _: KW_ONLY
    levels: Coordinates | None = None
    name: str | None = None
    _learned: Learned = field(default_factory=dict, repr=False)
    _ordered = False

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        term = self._with(self.column, **self._read(data, self.column, self.levels, self._ordered))
        term.levels = term._learned["levels"]
        term._edges(self._ordered)  # refuses an edge to an unknown level
        yield term

    def _matrix(self, data: Columns) -> Matrix:
        return self._indicators(data)[:, 1:]

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        edges = self._edges(self._ordered)
        without_reference = edge_matrix(edges, self._count)[:, 1:]
        return [self._fusion(edges, level_weights)._replace(matrix=without_reference)]

    def _levels(self, coef: Array) -> Levels:
        return super()._levels(np.append(0.0, coef))


@storable("ordinal_term")
class Ordinal(Nominal):
    """A factor whose neighbouring levels may fuse. The first level is the reference.

    Parameters
    ----------
    column : str
    levels : sequence, optional
        In order. Text needs them, unless the column is a pandas categorical.
    name : str, optional
    """

    _ordered = True


@storable("grouped_term")
class Grouped(Nominal):
    """A factor that stays or leaves as a whole. The first level is the reference.

    The penalty is on the norm of all its pairwise differences, so the choice of the reference does
    not matter.

    Parameters
    ----------
    column : str
    levels : sequence, optional
    name : str, optional
    """

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        (pairs,) = super()._rows(level_weights)
        assert pairs.matrix is not None
        if not len(pairs.factors):
            return []
        weights = pairs.factors / np.linalg.norm(pairs.factors)
        rows = sparse.csr_array(pairs.matrix.multiply(weights[:, None]))
        return [PenalizedRows(rows, np.array([np.sqrt(self._count - 1.0)]), "all")]


@storable("neighbours_term")
@dataclass(eq=False)
class Neighbours(Nominal):
    """A factor whose levels may fuse along a graph, such as regions with a common border.

    Parameters
    ----------
    column : str
    edges : sequence of pairs of levels
    levels : sequence, optional
    name : str, optional
    """

    edges: Iterable[Sequence[Any]] = field(repr=False)

    def __post_init__(self) -> None:
        self.edges = [tuple(edge) for edge in self.edges]
        if not self.edges or any(len(edge) != 2 for edge in self.edges):
            raise ValueError("edges must be pairs of levels, and at least one")

    def _edges(self, ordinal: bool) -> Array:
        codes = level_codes(f"edges of {self.column!r}", list(self.edges), self._learned["levels"])
        return np.unique(np.sort(codes.reshape(-1, 2), axis=1), axis=0)


@storable("varying_term")
@dataclass(eq=False)
class Varying(_Categorical):
    """A coefficient for each level of a modifier. They may fuse, and each may be zero.

    Parameters
    ----------
    column : str or None
        The covariate. None makes the intercept vary; it then replaces the model's intercept, and
        is only fused.
    by : str
        The modifier.
    ordinal : bool
        Fuse neighbouring levels only.
    psi : float
        The share of the penalty that fuses; the rest selects.
    standardize : bool
        As for `Linear`.
    levels : sequence, optional
    name : str, optional
        By default ``"column:by"``, or the modifier's for the intercept.
    """

    column: Hashable
    by: Hashable
    _: KW_ONLY
    ordinal: bool = False
    psi: float = 0.5
    standardize: bool = False
    levels: Coordinates | None = None
    name: str | None = None
    _learned: Learned = field(default_factory=dict, repr=False)

    @property
    def _is_intercept(self) -> bool:  # type: ignore[override]
        return self.column is None

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        number("psi", self.psi, 0, 1)
        scaling = None if self.column is None else _scaling(data, self.column, self.standardize)
        name = self.by if self.column is None else f"{self.column}:{self.by}"
        term = self._with(
            name, scaling=scaling, **self._read(data, self.by, self.levels, self.ordinal)
        )
        term.levels = term._learned["levels"]
        yield term

    def _matrix(self, data: Columns) -> Matrix:
        if self.column is None:
            return self._indicators(data)
        x = _scaled(data, self.column, self._learned["scaling"])
        return self._indicators(data).multiply(x[:, None])

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        fusion = self._fusion(self._edges(self.ordinal), level_weights)
        rows = [fusion._replace(factors=self.psi * fusion.factors)]
        if self.column is not None and self.psi < 1:
            sizes = np.sqrt(self._learned["shares"]) if level_weights else np.ones(self._count)
            rows.append(PenalizedRows(None, (1 - self.psi) * sizes))
        return rows


@storable("group_specific_term")
@dataclass(eq=False)
class GroupSpecific(_Categorical):
    """An intercept, and perhaps slopes, for each group, fused into clusters.

    The intercepts replace the model's, so no group is a reference.

    Parameters
    ----------
    group : str
    slopes : sequence of str
    intercept : bool
    vector : bool
        Fuse each group's coefficients as a whole, in one term shaped ``(groups, q)``. Otherwise
        each slope is a term ``"slope:group"`` with clusters of its own.
    standardize : bool
        As for `Linear`.
    levels : sequence, optional
    name : str, optional
        By default the group column's.
    """

    group: Hashable
    slopes: Sequence[Hashable] = ()
    _: KW_ONLY
    intercept: bool = True
    vector: bool = False
    standardize: bool = False
    levels: Coordinates | None = None
    name: str | None = None
    _learned: Learned = field(default_factory=dict, repr=False)

    @property
    def _is_intercept(self) -> bool:  # type: ignore[override]
        return self.intercept

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        slopes = [self.slopes] if isinstance(self.slopes, str) else list(self.slopes)
        if not (slopes or self.intercept):
            raise ValueError("GroupSpecific needs an intercept or a slope")
        if not self.vector:
            stem = str(self.name or self.group)
            for slope in [None, *slopes] if self.intercept else slopes:
                name = stem if slope is None else f"{slope}:{stem}"
                fused = Varying(
                    slope,
                    self.group,
                    psi=1.0,
                    standardize=self.standardize,
                    levels=self.levels,
                    name=name,
                )
                yield from fused._learn(data)
            return
        scalings = [_scaling(data, slope, self.standardize) for slope in slopes]
        term = self._with(
            self.group, scalings=scalings, **self._read(data, self.group, self.levels, False)
        )
        term.slopes, term.levels = slopes, term._learned["levels"]
        yield term

    def _matrix(self, data: Columns) -> Matrix:
        indicators = self._indicators(data)
        slopes = [_scaled(data, *pair) for pair in zip(self.slopes, self._learned["scalings"])]
        ones = np.ones(indicators.shape[0])
        values = np.column_stack([ones, *slopes] if self.intercept else slopes)
        return row_products(indicators, values)

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        return [self._fusion(self._edges(False), level_weights)._replace(grouping="first")]


@storable("smooth_term")
@dataclass(eq=False)
class Smooth(TableTerm):
    """A cubic spline of a column, split so that it is selected as zero, linear or curved.

    The first coefficient is the slope for one standard deviation of the column. The others are
    second differences of B-spline coefficients, and are penalized as one group. Beyond the
    training range the curve continues in a straight line.

    Parameters
    ----------
    column : str
    n_basis : int
        The number of B-splines; the term has one coefficient less.
    linear_ratio : float
        The share of the penalty that is on the slope.
    select : bool
        With False the slope is free and the curvature gets a ridge, as in a P-spline.
    name : str, optional
    """

    column: Hashable
    _: KW_ONLY
    n_basis: int = 16
    linear_ratio: float = 0.5
    select: bool = True
    name: str | None = None
    _learned: Learned = field(default_factory=dict, repr=False)

    def _learn(self, data: Columns) -> Iterator[TableTerm]:
        number("linear_ratio", self.linear_ratio, 0, 1)
        x, scaling = columns.covariate(data, self.column), _scaling(data, self.column, True)
        size = integer("n_basis", self.n_basis, 4)
        basis = bspline_basis([x.min(), x.max()], size, clamped=False, extrapolate="linear")
        differences = difference_matrix(size, 2, False).toarray()
        curves = np.linalg.pinv(differences)
        # Taking the best line out of each curve leaves the slope to the first coefficient.
        line = np.column_stack([np.ones(len(x)), _scaled(data, self.column, scaling)])
        trend = np.linalg.lstsq(line, basis.evaluate(x) @ curves, rcond=None)[0]
        yield self._with(self.column, scaling=scaling, basis=basis, curves=curves, trend=trend)

    def _matrix(self, data: Columns) -> Matrix:
        known = self._learned
        z = _scaled(data, self.column, known["scaling"])[:, None]
        curved = known["basis"].evaluate(columns.covariate(data, self.column)) @ known["curves"]
        return np.hstack([z, curved - known["trend"][0] - z * known["trend"][1]])

    def _rows(self, level_weights: bool) -> list[PenalizedRows]:
        identity, count = sparse.eye_array(self.n_basis - 1, format="csr"), self.n_basis - 2
        if not self.select:
            return [PenalizedRows(identity[1:], np.ones(count), ridge=True)]
        curved = np.array([(1 - self.linear_ratio) * np.sqrt(count)])
        return [
            PenalizedRows(identity[:1], np.array([self.linear_ratio])),
            PenalizedRows(identity[1:], curved, "all"),
        ]

    def _describe(self, coef: Array) -> str:
        kind = "curved" if coef[1:].any() else "linear" if coef[0] else "zero"
        return f"{kind}, slope {coef[0] / self._learned['scaling'][1]:.4g}"


def learn(term: TableTerm, data: Columns) -> list[TableTerm]:
    """Copies of the term that remember the training data: several, if it stands for several."""
    return list(term._learn(data))


class Coding:
    """How a term that has learned its data turns rows into columns of the design."""

    def __init__(self, term: TableTerm) -> None:
        self.matrix = term._matrix
        self.penalized_rows = term._rows
        self.levels = term._levels
        self.describe = term._describe
        self.is_intercept = term._is_intercept
        self.level_codes = term._codes if isinstance(term, _Categorical) else None
        # Only a term of vectors has two axes of coefficients.
        self.groups = term._count if isinstance(term, GroupSpecific) else None
