"""Which solver runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from balweights.errors import InputError, choose


@dataclass(frozen=True)
class Solver:
    """A solver's name in lower case, and the user's options for it."""

    name: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    explain: bool = True  # Whether a failure is worth a diagnosis, which takes longer than a fit.

    @classmethod
    def named(cls, name: Any, options: Any = None) -> "Solver":
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"`solver_options` must be a mapping, not {options!r}.")
        names = ["auto", "newton"]
        if str(name).lower() not in names:
            import cvxpy

            names += [solver.lower() for solver in cvxpy.installed_solvers()]
        solver = cls(choose("`solver`", name, names), dict(options or {}))
        if not solver.conic:
            for option in solver.options:
                choose("Unless a conic solver is named, an option", option, ("tol", "max_iter"))
        return solver

    @property
    def conic(self) -> bool:
        return self.name not in ("auto", "newton")

    def fallback(self) -> "Solver":
        """The conic solver that stands in for this one."""
        if self.conic:
            return self
        return Solver("clarabel")  # The options were for Newton's method.
