"""One step of weighting: a study, a scheme and its solutions. Steps chain through `study.previous`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from balweights.data.rows import Rows
from balweights.errors import InfeasibleError, InputError
from balweights.schemes.scheme import Scheme
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.studies.study import Study


def checked(study: Any, scheme: Any) -> Study:
    """The study with any terms that the scheme adds, once the two are known to go together."""
    if not isinstance(study, Study):
        raise InputError(
            "The first argument must be a study from bw.nonresponse, bw.population or bw.treatment, "
            f"not {type(study).__name__}."
        )
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"The scheme must be one such as bw.SBW() or bw.Design(...), with its brackets, not {scheme!r}."
        )
    scheme.check(study)
    return scheme.prepare(study)


@dataclass(frozen=True, eq=False)
class Step:
    study: Study
    scheme: Scheme
    solver: Solver
    solutions: list[Solution]
    replicates: dict[Any, Any] = field(default_factory=dict)  # those that estimates have asked for by name

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"replicates": {}}

    @classmethod
    def solved(cls, study: Study, scheme: Scheme, solver: Solver, starts: list[Any] | None = None) -> "Step":
        return cls(study, scheme, solver, scheme.solve(study, solver, starts or [None] * len(study.roles)))

    @property
    def points(self) -> list[Any]:
        return [solution.point for solution in self.solutions]

    @cached_property
    def weights(self) -> np.ndarray:
        """One for each of the study's units."""
        study = self.study
        if len(self.solutions[0].weights) == len(study.base):
            return self.solutions[0].weights
        weights = np.zeros(len(study.base))
        if study.kept:
            weights[study.index(study.kept)] = study.base[study.index(study.kept)]
        for solution in self.solutions:
            weights[solution.group.index] += solution.weights
        return weights

    def weighted(self) -> Iterator[tuple[str, Rows, float]]:
        """Each weighted set of rows: its name, the rows with their `weight`, and its objective."""
        if self.study.patterns:
            group = self.solutions[0].group
            objective = sum(solution.checked.objective for solution in self.solutions)
            yield "respondents", group.block.having(weight=self.weights[group.index]), objective
        else:
            yield from ((s.group.name, s.rows, s.checked.objective) for s in self.solutions)

    @property
    def chain(self) -> list["Step"]:
        """The steps that led here, first to last."""
        previous = self.study.previous
        return [*(previous.chain if isinstance(previous, Step) else ()), self]

    def pullback(self, u: np.ndarray) -> np.ndarray:
        """An estimate's derivatives in the units' base weights, from its derivatives `u` in their weights."""
        out = np.where(np.isin(self.study.part, self.study.kept), u, 0.0)
        for solution in self.solutions:
            out += solution.pullback(u[solution.group.index])
        return out

    def refitted(self, base: np.ndarray, copies: np.ndarray) -> "Step":
        """The step on other base weights, from this one's solution and with what was tuned kept."""
        study = self.study.reweighted(base, copies)
        for role in study.roles:
            needed = [(role.part,)] + [role.others] * (not role.inclusive)
            if not all(len(study.index(parts)) for parts in needed):
                raise InfeasibleError(f"No rows are left in the group {role.name!r} or in its target.")
        self.scheme.check(study)
        return Step.solved(study, self.scheme, replace(self.solver, explain=False), self.points)
