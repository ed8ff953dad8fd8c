"""What every scheme provides."""

from dataclasses import fields
from typing import Any

from balweights.errors import InputError
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution
from balweights.studies.study import Study


def changed(part: Any) -> dict[str, Any]:
    """The arguments of a scheme or a constraint that do not have their defaults."""
    return {field.name: value for field in fields(part) if (value := getattr(part, field.name)) != field.default}


class Scheme:
    """What good weights are."""

    @property
    def label(self) -> str:
        """The scheme as code, without the arguments that have their defaults."""
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in changed(self).items())})"

    @classmethod
    def objection(cls, study: Study) -> str | None:
        """Why this kind of scheme cannot weight this study, if it cannot."""
        return None

    def settle(self, study: Study, solver: Solver) -> "Scheme":
        """The scheme with every value that it tunes chosen. Replicates keep those."""
        return self

    def prepare(self, study: Study) -> Study:
        """The study with any terms that the scheme adds."""
        return study

    def solve(self, study: Study, solver: Solver, starts: list[Any]) -> list[Solution]:
        """A solution for each group. `starts` has for each a nearby solution's point, or None."""
        raise NotImplementedError

    def check(self, study: Study) -> None:
        if reason := self.objection(study):
            self.refuse(study, reason)

    def refuse(self, study: Study, reason: str) -> None:
        from balweights.schemes.catalogue import SCHEMES

        others = [kind.__name__ for kind in SCHEMES if kind is not type(self) and not kind.objection(study)]
        raise InputError(f"{type(self).__name__} {reason}. These schemes would work: {', '.join(others)}.")


def only_projection(study: Study) -> str | None:
    return "cannot weight toward several patterns of missing outcomes" if study.patterns else None


def needs_fixed_target(study: Study) -> str | None:
    if study.estimand == "ATO":
        return "needs a fixed target, and the ATO's target comes from a propensity model"
    return None


def needs_target_rows(study: Study) -> str | None:
    if study.known is not None:
        return "fits a model to the target's rows, and known figures have none"
    if not study.in_memory:
        return "needs the rows in memory, and the data is a Dask frame"
    return only_projection(study)
