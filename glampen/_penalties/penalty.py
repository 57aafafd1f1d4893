"""The penalties that users write.

Each built-in one is J = sum_g f_g shape(t_g), where t_g is the norm of a group of rows of a linear
map of the coefficients, and f_g its factor. A group is usually a single row. `bind` ties a penalty
to a term, and gives the `pieces` from which the solvers work.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, AxisKey, axis_number, choice, number, reals
from glampen._penalties import shapes
from glampen._penalties.maps import Map, MapLike, bind_map
from glampen._penalties.pieces import Box, Custom, Part, Piece, Target
from glampen._storable import picklable

ScaledShape: TypeAlias = tuple[float, shapes.Shape]


class Penalty:
    """A penalty J. Penalties add, and scale by non-negative numbers.

    To supply your own convex penalty, subclass this with `value` and `prox`.

    Attributes
    ----------
    separable : bool
        Set it to True if J is a sum over single coefficients. `prox` then gets a step for each
        coefficient, which converges faster.
    """

    separable: ClassVar[bool] = False
    __array_ufunc__ = None  # so that a NumPy number times a penalty reaches __rmul__

    def value(self, coef: Array) -> float:
        """J at coefficients shaped ``(p1, ..., pd)``; for SCAD and MCP, at ``lam = 1``.

        Differences do not wrap here, since only a basis says whether an axis is cyclic.
        """
        coef = reals("coef", coef)
        target = Target(slice(0, coef.size), coef.shape, (False,) * coef.ndim, (), _no_pilot)
        parts = (
            part for scale, summand in self._summands() for part in summand._bind(target, scale)
        )
        return sum((_value_of(part, coef) for part in parts), 0.0)

    def prox(self, coef: Array, step: Any) -> Array:
        """The z, shaped like `coef`, that minimizes ``sum((z - coef)**2 / (2 * step)) + J(z)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define prox(coef, step)")

    def _summands(self) -> list[tuple[float, Penalty]]:
        return [(1.0, self)]

    @property
    def _uses_axes(self) -> bool:
        return True

    def _bind(self, target: Target, scale: float) -> Iterator[Part]:
        yield Custom(self, target.span, target.shape, scale)

    def __add__(self, other: Penalty | int) -> Penalty:
        if isinstance(other, Penalty):
            return Sum(self._summands() + other._summands())
        return self if isinstance(other, int) and other == 0 else NotImplemented

    __radd__ = __add__

    def __mul__(self, scale: float) -> Penalty:
        if not isinstance(scale, numbers.Real):
            return NotImplemented
        scale = number("the multiplier of a penalty", scale)
        return Sum([(scale * earlier, penalty) for earlier, penalty in self._summands()])

    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown = [
            f"{f.name}={v!r}" if isinstance(v, numbers.Number | Map) else f"{f.name}=..."
            for f in (fields(self) if hasattr(self, "__dataclass_fields__") else ())  # type: ignore[arg-type]
            if (v := getattr(self, f.name)) is not None and v is not False
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _no_pilot() -> Array:
    raise ValueError("adaptive=True needs data; pass the first estimate as adaptive=coef")


def _value_of(part: Part, coef: Array) -> float:
    """One part of a penalty at these coefficients."""
    if isinstance(part, Custom):
        if type(part.penalty).value is Penalty.value:
            raise NotImplementedError(f"{type(part.penalty).__name__} does not define value(coef)")
        return part.scale * float(part.penalty.value(coef))
    return part.value(coef.ravel())


@picklable("penalty_sum")
class Sum(Penalty):
    """A sum of penalties, each with its multiplier."""

    def __init__(self, summands: list[tuple[float, Penalty]]) -> None:
        self.summands = summands

    def _summands(self) -> list[tuple[float, Penalty]]:
        return self.summands

    def __repr__(self) -> str:
        parts = (repr(p) if scale == 1 else f"{scale:.4g} * {p!r}" for scale, p in self.summands)
        return " + ".join(parts) or "none"


def _spread(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    """One value for each entry of `shape`, from a flat array or one with as many axes."""
    if values.ndim == 1 and values.size == np.prod(shape):
        return values
    if values.ndim in (0, len(shape)) and all(m in (1, n) for m, n in zip(values.shape, shape)):
        return np.broadcast_to(values, shape).ravel()
    raise ValueError(f"{name} has shape {values.shape}, but it must have shape {shape}")


_SHARED = """
    on : Differences, Pairs, Graph or matrix of shape (m, p), optional
        The linear map of the coefficients that is penalized; by default the identity.
    factors : array_like, optional
        The penalty factors f, shaped like the result of the map (or flat); by default 1. Zero
        leaves an entry unpenalized, and infinity holds it at zero. They are never rescaled.
    adaptive : bool or array_like, shape (p1, ..., pd)
        Divide each factor by the magnitude of its entry in a first estimate: these coefficients,
        or with True the maximum likelihood estimate (a small ridge where that does not exist).
    """


@dataclass(eq=False, repr=False)
class _Norm(Penalty):
    """A shape on a linear map."""

    _: KW_ONLY
    on: MapLike | None = None
    factors: ArrayLike | None = None
    adaptive: bool | ArrayLike = False

    def __init_subclass__(cls) -> None:
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.rstrip() + _SHARED

    def __post_init__(self) -> None:
        if self.factors is not None:
            self.factors = np.array(reals("factors", self.factors))
            if (bad := ~(self.factors >= 0)).any():
                raise ValueError(
                    f"factors has {bad.sum()} negative or NaN entries, the first at index "
                    f"{tuple(map(int, np.argwhere(bad)[0]))}"
                )

    @property
    def _uses_axes(self) -> bool:
        return isinstance(self.on, Map)

    def _shapes(self) -> list[ScaledShape]:
        """The shapes whose sum it is, each with its share."""
        raise NotImplementedError

    def _groups(self, shape: tuple[int, ...], names: tuple[str, ...]) -> Array | None:
        """The number of each row's group; None if every row is a group by itself."""
        return None

    def _bind(self, target: Target, scale: float) -> Iterator[Part]:
        on = bind_map(self.on, target.shape, target.cyclic, target.names)
        if on.size == 0:
            return
        labels = self._groups(on.shape, target.names)
        factors = np.ones(on.size) if labels is None else np.sqrt(np.bincount(labels))
        if self.factors is not None:
            factors = _spread(
                "factors", np.asarray(self.factors), on.shape if labels is None else factors.shape
            )
        if self.adaptive is not False:
            if self.adaptive is True:
                pilot = target.pilot()[target.span]
            else:
                pilot = _spread("adaptive", reals("adaptive", self.adaptive), target.shape)
            factors = Piece(shapes.Absolute(), on, target.span, factors, labels).adapted(pilot)
        if len(factors) == on.size and labels is not None:
            factors, labels = factors[labels], None
        for share, shape in self._shapes():
            if share > 0:
                yield Piece(shape, on, target.span, scale * share * factors, labels)


@picklable("lasso")
class Lasso(_Norm):
    """The lasso, ``J = sum f |t|``, for entries t with penalty factors f.

    On differences it is the fused lasso, total variation or trend filtering.

    Parameters
    ----------
    """

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.Absolute())]


@picklable("ridge")
class Ridge(_Norm):
    """The ridge, ``J = sum f t**2 / 2``, for entries t with penalty factors f.

    On differences it is the P-spline penalty.

    Parameters
    ----------
    """

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.Square())]


@picklable("elastic_net")
@dataclass(eq=False, repr=False)
class ElasticNet(_Norm):
    """The elastic net, ``J = sum f (l1_ratio |t| + (1 - l1_ratio) t**2 / 2)``.

    Parameters
    ----------
    l1_ratio : float
        From 0 (ridge) to 1 (lasso).
    """

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        number("l1_ratio", self.l1_ratio, 0, 1)

    def _shapes(self) -> list[ScaledShape]:
        return [(self.l1_ratio, shapes.Absolute()), (1 - self.l1_ratio, shapes.Square())]


@picklable("scad")
@dataclass(eq=False, repr=False)
class SCAD(_Norm):
    """The smoothly clipped absolute deviation, at strength ``lam * f``.

    Parameters
    ----------
    a : float
        The penalty is flat beyond ``a * lam``. Above 2.
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        number("a", self.a, 2, strict=True)

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.SCAD(self.a))]


@picklable("mcp")
@dataclass(eq=False, repr=False)
class MCP(_Norm):
    """The minimax concave penalty, at strength ``lam * f``.

    Parameters
    ----------
    gamma : float
        The penalty is flat beyond ``gamma * lam``. Above 1.
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gamma", self.gamma, 1, strict=True)

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.MCP(self.gamma))]


@picklable("lq")
@dataclass(eq=False, repr=False)
class Lq(_Norm):
    """The bridge penalty, ``J = sum f |t|**q``.

    Parameters
    ----------
    q : float
        From 0 to 2. Up to 1 it selects, and from 1 it is convex.
    """

    q: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        number("q", self.q, 0, 2)

    def _shapes(self) -> list[ScaledShape]:
        if self.q == 2:
            return [(2.0, shapes.Square())]
        if self.q in (0, 1):
            return [(1.0, shapes.Absolute() if self.q == 1 else shapes.L0())]
        return [(1.0, shapes.Root(self.q) if self.q < 1 else shapes.Power(self.q))]


@picklable("l0")
@dataclass(eq=False, repr=False)
class L0(_Norm):
    """The count of non-zero entries, ``J = sum f [t != 0]``.

    The adaptive ridge selects the entries, which are then fitted without this penalty.

    Parameters
    ----------
    gamma : float, optional
        Minimize the logistic approximation ``2 / (1 + exp(-gamma |t|)) - 1`` of the count
        instead.
    """

    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gamma is not None:
            number("gamma", self.gamma, strict=True)

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.L0() if self.gamma is None else shapes.Logistic(self.gamma))]


@picklable("group_lasso")
@dataclass(eq=False, repr=False)
class GroupLasso(_Norm):
    """The group lasso, ``J = sum f ||t_g||``, under which each group g stays or leaves whole.

    There is one factor for each group, in the order of the sorted labels; the default is the
    square root of the group's size. With neither `groups` nor `axis` all entries form one group.

    Parameters
    ----------
    groups : array_like, optional
        The label of each entry's group, shaped like the result of the map (or flat).
    axis : int or str, optional
        In place of `groups`: one group for each index along this axis.
    """

    groups: ArrayLike | None = None
    _: KW_ONLY
    axis: AxisKey | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is not None and self.axis is not None:
            raise ValueError("give either groups or axis")

    @property
    def _uses_axes(self) -> bool:
        return super()._uses_axes or self.groups is None

    def _shapes(self) -> list[ScaledShape]:
        return [(1.0, shapes.Absolute())]

    def _groups(self, shape: tuple[int, ...], names: tuple[str, ...]) -> Array:
        if self.axis is not None:
            labels = np.indices(shape, sparse=True)[axis_number(self.axis, len(shape), names)]
        else:
            labels = np.asarray(0 if self.groups is None else self.groups)
        return np.unique(_spread("groups", labels, shape), return_inverse=True)[1]


@picklable("sparse_group_lasso")
@dataclass(eq=False, repr=False)
class SparseGroupLasso(GroupLasso):
    """The sparse group lasso, ``l1_ratio * Lasso() + (1 - l1_ratio) * GroupLasso(...)``.

    The penalty factors are those of the groups.

    Parameters
    ----------
    groups, axis
        As for `GroupLasso`.
    l1_ratio : float
        From 0 (group lasso) to 1 (lasso).
    """

    _: KW_ONLY
    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        number("l1_ratio", self.l1_ratio, 0, 1)

    def _shapes(self) -> list[ScaledShape]:
        return [(1 - self.l1_ratio, shapes.Absolute())]

    def _bind(self, target: Target, scale: float) -> Iterator[Part]:
        yield from super()._bind(target, scale)
        if self.l1_ratio > 0:
            lasso = Lasso(on=self.on, adaptive=self.adaptive)
            yield from lasso._bind(target, scale * self.l1_ratio)


@picklable("bounds")
@dataclass(eq=False, repr=False)
class Bounds(Penalty):
    """Limits on the coefficients or on a linear map of them, whatever lambda is.

    ``Bounds(lower=0)`` is non-negativity. With B-splines, ``Bounds(lower=0, on=Differences(0))``
    makes the fit rise along the first axis, and second differences make it convex.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        Shaped like the result of the map (or flat). Infinite entries set no limit.
    on : Differences, Pairs, Graph or matrix of shape (m, p), optional
        By default the identity.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    on: MapLike | None = None

    @property
    def _uses_axes(self) -> bool:
        return isinstance(self.on, Map)

    def _bind(self, target: Target, scale: float) -> Iterator[Part]:
        on = bind_map(self.on, target.shape, target.cyclic, target.names)
        lower = reals("lower", -np.inf if self.lower is None else self.lower)
        upper = reals("upper", np.inf if self.upper is None else self.upper)
        lower, upper = _spread("lower", lower, on.shape), _spread("upper", upper, on.shape)
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ValueError("the bounds allow no value: each must be a number, lower <= upper")
        if on.size:
            yield Box(target.span, lower, upper, on)


def summands(penalty: PenaltyLike) -> list[tuple[float, Penalty]]:
    """The penalties of a sum, each with its multiplier."""
    return as_penalty(penalty)._summands()


def uses_axes(summand: Penalty) -> bool:
    """Whether it must see each term's own shape, or can act on all coefficients at once."""
    return summand._uses_axes


def bind(summand: Penalty, target: Target, scale: float) -> list[Part]:
    """The summand times `scale`, on the coefficients of the target."""
    return list(summand._bind(target, scale))


NAMES: dict[str, type[Penalty]] = {
    "lasso": Lasso,
    "ridge": Ridge,
    "elastic_net": ElasticNet,
    "scad": SCAD,
    "mcp": MCP,
    "l0": L0,
}


PenaltyLike: TypeAlias = str | Penalty | None
Penalties: TypeAlias = PenaltyLike | Mapping[str, PenaltyLike]  # one, or one for each term


def as_penalty(penalty: PenaltyLike) -> Penalty:
    """A penalty from its name, from None, or from itself."""
    if penalty is None:
        return Sum([])
    if isinstance(penalty, Penalty):
        return penalty
    name = penalty.lower() if isinstance(penalty, str) else penalty
    what = "penalty, if it is not None or a Penalty such as gp.Lasso(),"
    return NAMES[choice(what, name, NAMES)]()


class TermPenalty(NamedTuple):
    """A penalty without a map or groups of its own, which a table puts on each term's rows."""

    shapes: list[ScaledShape]
    whole_shapes: list[ScaledShape]  # on the norm of all the term's rows
    factors: Array | None
    adaptive: bool | Array


def as_term_penalty(summand: Penalty) -> TermPenalty | None:
    """The summand as a `TermPenalty`; None if it has a map or groups of its own."""
    if not isinstance(summand, _Norm) or summand.on is not None:
        return None
    factors = None if summand.factors is None else np.asarray(summand.factors)
    adaptive = summand.adaptive
    pilot = adaptive if isinstance(adaptive, bool) else reals("adaptive", adaptive)
    if not isinstance(summand, GroupLasso):
        return TermPenalty(summand._shapes(), [], factors, pilot)
    if summand.groups is not None or summand.axis is not None:
        return None
    l1_ratio = summand.l1_ratio if isinstance(summand, SparseGroupLasso) else 0.0
    return TermPenalty([(l1_ratio, shapes.Absolute())], summand._shapes(), factors, pilot)
