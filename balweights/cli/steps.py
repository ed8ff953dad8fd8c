"""From the options to studies and schemes: one step, or a response step and then a population step."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import balweights as bw
from balweights.cli import terminal
from balweights.cli.options import SchemeOptions, StudyOptions, items, number_or_word
from balweights.cli.sources import File, Folder, located
from balweights.data import files
from balweights.data.frames import lookup
from balweights.errors import InputError, choose
from balweights.schemes.names import SHORT_NAMES
from balweights.schemes.scheme import Scheme
from balweights.studies.study import Study

SETTINGS = ("delta", "bounds", "ridge", "alpha", "trim")
USUAL = ("sbw", "entropy", "greg", "el", "calibrated", "logistic", "cbps", "dbw", "nawt")
Kind = type[Scheme]


def kind_of(name: str) -> Kind:
    by_class = {kind.lower(): short for short, kind in SHORT_NAMES.items()}
    return getattr(bw, SHORT_NAMES[choose("--scheme", by_class.get(name.lower(), name), SHORT_NAMES)])


def settings_of(kind: Any) -> dict[str, str]:
    """The options that a kind of scheme takes, and its arguments for them."""
    names = {"delta" if field.name == "lasso" else field.name: field.name for field in fields(kind)}
    return {name: names[name] for name in SETTINGS if name in names}


@dataclass(frozen=True)
class Steps:
    asked: StudyOptions
    options: SchemeOptions
    source: File
    outcomes: list[str]

    def __post_init__(self) -> None:
        for name in self.outcomes:
            lookup(self.first.frame, name)

    @cached_property
    def first(self) -> Study:
        """The study that starts from the data's own base weights."""
        asked, data = self.asked, self.source.data
        if asked.chained and isinstance(self.source, Folder):
            raise InputError(
                "A Parquet folder is weighted one step at a time. Write the response weights with --out, and "
                "give them to a second run as --base-weights."
            )
        common = asked.given("base_weights", "strata", "clusters", "fpc", "scale", "missing")
        if asked.treated is not None:
            return bw.treatment(data, asked.formula, **asked.given("treated", "estimand", "focal"), **common)
        if response := asked.given("responded", "observed"):
            return bw.nonresponse(data, asked.formula, **response, **common)
        return bw.population(data, **self._population, **common)

    @cached_property
    def _population(self) -> dict[str, Any]:
        asked = self.asked
        if asked.margins is not None:
            return {"margins": self.source.margins(asked.margins), "size": asked.size}
        reference = files.read(located(str(asked.reference)))
        return {"reference": reference, **asked.given("formula", "reference_weights", "size")}

    def kinds(self) -> list[Kind]:
        """The schemes that were named, or else the usual ones that suit the study."""
        usual = (kind_of(name) for name in USUAL + ("logit",) * (self.options.bounds is not None))
        named = [kind_of(name) for name in items(self.options.scheme)]
        return list(dict.fromkeys(named or (kind for kind in usual if not kind.objection(self.first))))

    def only(self) -> tuple[Study, Scheme]:
        """The last step for the one scheme that was named, with any step before it done."""
        kind, *others = self.kinds() if self.options.scheme else [bw.SBW]
        if others:
            raise InputError("Give one --scheme. `balweights compare` takes several.")
        self.check_settings([kind, bw.Raking] if self.asked.chained else [kind])
        study, scheme = self.last(kind)
        self.check_settings([kind, type(scheme)])
        return study, scheme

    def last(self, kind: Kind) -> tuple[Study, Scheme]:
        if not self.asked.chained:
            return self.first, self.scheme(kind)
        earlier = bw.weigh(self.first, self.scheme(kind), solver=self.options.solver)
        common = self.asked.given("scale", "missing")
        study = bw.population(self.source.data, **self._population, base_weights=earlier, **common)
        if reason := kind.objection(study):
            terminal.say(f"The second step uses raking: {kind.__name__} {terminal.reworded(reason)}.", "Note")
            kind = bw.Raking
        return study, self.scheme(kind)

    def scheme(self, kind: Kind) -> Scheme:
        """A scheme with those of the settings that it takes."""
        takes = settings_of(kind)
        arguments = {
            takes[name]: number_or_word(value) if isinstance(value, str) else value
            for name, value in self.options.given(*takes).items()
        }
        if kind is bw.LogitCalibration and "bounds" not in arguments:
            raise InputError("--scheme logit needs bounds, as in --bounds 0.5 2.")
        if arguments.get("alpha") == "auto":
            if len(self.outcomes) != 1:
                raise InputError("--alpha auto needs one --outcome, for whose estimate it is tuned.")
            arguments["outcome"] = self.outcomes[0]
        return kind(**arguments)

    def check_settings(self, kinds: list[Kind]) -> None:
        """Refuse a setting that none of these schemes takes."""
        for name in SETTINGS:
            if not any(name in settings_of(kind) for kind in kinds):
                takers = ", ".join(short for short in SHORT_NAMES if name in settings_of(kind_of(short)))
                chosen = " or ".join(dict.fromkeys(kind.__name__ for kind in kinds))
                self.options.refuse(f"has no use with {chosen}. It goes with --scheme {takers}", name)
