"""The objective's interface, its algebra, and the objectives that only a conic solver takes."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from balweights.errors import InputError
from balweights.model.unknowns import Unknowns, UserFunction, require_convex


class Objective:
    """Something convex in the weights, to be minimised."""

    def expression(self, unknowns: Unknowns) -> Any:
        raise NotImplementedError

    @property
    def pieces(self) -> "tuple[tuple[float, Objective], ...]":
        return ((1.0, self),)

    def __add__(self, other: Any) -> "Objective":
        return self if other == 0 else Sum(self.pieces + as_objective(other).pieces)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Objective":
        if not isinstance(factor, Real) or not 0 <= float(factor) < math.inf:
            raise InputError(f"{self!r} times {factor!r} is not convex. Multiply it by a number of 0 or more.")
        return Sum(tuple((float(factor) * weight, piece) for weight, piece in self.pieces))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Objective":
        return self * (1 / divisor)


@dataclass(frozen=True, repr=False)
class Sum(Objective):
    terms: tuple[tuple[float, Objective], ...]

    @property
    def pieces(self) -> tuple[tuple[float, Objective], ...]:
        return self.terms

    def expression(self, unknowns: Unknowns) -> Any:
        return sum(weight * piece.expression(unknowns) for weight, piece in self.terms)

    def __repr__(self) -> str:
        return " + ".join(f"{weight:g} * " * (weight != 1) + repr(piece) for weight, piece in self.terms)


@dataclass(frozen=True)
class L1(Objective):
    """The mean of |w/d − 1|, which changes as few weights as it can."""

    def expression(self, unknowns: Unknowns) -> Any:
        import cvxpy as cp

        return unknowns.share @ cp.abs(unknowns.ratio - 1)


@dataclass(frozen=True)
class Linf(Objective):
    """The largest |w/d − 1|."""

    def expression(self, unknowns: Unknowns) -> Any:
        import cvxpy as cp

        return cp.norm_inf(unknowns.ratio - 1)


@dataclass(frozen=True, repr=False)
class Custom(Objective):
    function: UserFunction

    def expression(self, unknowns: Unknowns) -> Any:
        import cvxpy as cp

        what = f"The objective {self!r}"
        expression = self.function(unknowns, what)
        if not isinstance(expression, cp.Expression) or expression.size != 1:
            raise InputError(f"{what} must return one cvxpy scalar, such as cp.sum_squares(w).")
        require_convex(cp.Minimize(expression), what)
        return expression

    def __repr__(self) -> str:
        return repr(self.function)


def as_objective(given: Any) -> Objective:
    if isinstance(given, Objective):
        return given
    if isinstance(given, type) or not callable(given):
        raise InputError(
            f"{given!r} is not an objective. Use one from bw.objectives, as in bw.objectives.ChiSquare(), or a "
            "function (w, rows) that returns a convex cvxpy expression."
        )
    return Custom(UserFunction(given))
