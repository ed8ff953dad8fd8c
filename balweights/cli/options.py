"""The options, in groups that the commands share. An option that was not given is None or False."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Annotated, Any

import typer

from balweights.errors import InputError
from balweights.schemes.names import SHORT_NAMES


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def switch(panel: str, name: str, help: str) -> Any:
    return typer.Option(name, metavar=" ", help=help, rich_help_panel=panel)


who, reading, design, how, moved, errors, output = (
    partial(option, panel)
    for panel in ("Who is weighted, toward what", "Input", "Sampling design", "Scheme", "Curve", "Estimates", "Output")
)
Word = str | None
Words = list[str] | None


class Group:
    """Options that belong together, as the fields of a dataclass."""

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these options that were given."""
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value is not None and value is not False}

    def refuse(self, reason: str, *names: str) -> None:
        """An option is honoured or refused, never ignored."""
        for name in self.given(*names):
            raise InputError(f"{flag(name)} {reason}.")


@dataclass(frozen=True)
class StudyOptions(Group):
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA", help="A CSV, Excel, Parquet, SPSS, Stata or SAS file, a Parquet folder, or nhefs."
        ),
    ]
    formula: Annotated[Word, who("TERMS", 'What to balance: "age + C(region)". It runs as code.')] = None
    responded: Annotated[Word, who("COL", "A yes/no column: who responded.")] = None
    observed: Annotated[Word, who("COL", "A column that is missing for nonrespondents.")] = None
    treated: Annotated[Word, who("COL", "Each row's treatment arm.")] = None
    estimand: Annotated[Word, who("NAME", "ATT (default), ATC, ATE or ATO.")] = None
    focal: Annotated[Word, who("LABEL", "The treated arm, if the labels are not yes and no.")] = None
    margins: Annotated[Word, who("FILE", "Population figures: variable, level, value.")] = None
    reference: Annotated[Word, who("FILE", "Rows that stand for the population.")] = None
    reference_weights: Annotated[Word, who("COL", "The reference's own weights.")] = None
    size: Annotated[float | None, who("N", "The population's size.")] = None
    missing: Annotated[Word, who("HOW", "For missing covariates: indicator (default) or error.")] = None
    scale: Annotated[Word, who("UNIT", "δ's unit: the SD in the target (default) or sample, or raw.")] = None
    scheduler: Annotated[Word, who("ADDRESS", "A Dask scheduler, for a Parquet folder.")] = None
    encoding: Annotated[Word, reading("NAME", "DATA's encoding, such as cp1251. It is detected otherwise.")] = None
    sheet: Annotated[Word, reading("NAME", "DATA's sheet: by default the first with a table.")] = None
    base_weights: Annotated[Word, design("COL", "The design weights.")] = None
    strata: Annotated[Word, design("COL", "The sampling strata.")] = None
    clusters: Annotated[Word, design("COL", "The first-stage clusters.")] = None
    fpc: Annotated[Word, design("COL", "How many clusters the population's stratum has.")] = None

    def __post_init__(self) -> None:
        targets = self.given("margins", "reference")
        for rivals in (self.given("responded", "observed", "treated"), targets):
            if len(rivals) > 1:
                raise InputError(f"Give only one of {' and '.join(map(flag, rivals))}.")
        if not (targets or self.given("responded", "observed", "treated")):
            raise InputError(
                "Say who is weighted toward what, with --responded, --observed, --treated, --margins or "
                "--reference. --help has examples."
            )
        if self.treated is None:
            self.refuse("needs --treated", "estimand", "focal")
        elif targets:
            self.refuse(
                f"cannot share a run with {flag(*targets)}, which would undo the balance between the arms. "
                "Weight to the population first, and give those weights as --base-weights",
                "treated",
            )
        if self.reference is None:
            self.refuse("needs --reference", "reference_weights")
        if not targets:
            self.refuse("needs --margins or --reference", "size")
        if not (compared := self.given("responded", "observed", "treated", "reference")):
            self.refuse("has no use with --margins alone, which name the terms themselves", "formula")
        elif self.formula is None:
            self.refuse('needs the terms to balance, as in --formula "age + C(region)"', *compared)

    @property
    def chained(self) -> bool:
        return bool(self.given("responded", "observed") and self.given("margins", "reference"))


@dataclass(frozen=True)
class SchemeOptions(Group):
    scheme: Annotated[Words, how("NAME", f"{', '.join(SHORT_NAMES).replace('sbw', 'sbw (default)')}.")] = None
    delta: Annotated[Word, how("X", "The imbalance allowed in each term: 0 (default), a number, or auto.")] = None
    bounds: Annotated[tuple[float, float] | None, how("LO HI", "Limits on a weight over its rescaled base weight.")] = (
        None
    )
    ridge: Annotated[Word, how("X", "The penalty of calibrated or dbw; for dbw also auto or kernel.")] = None
    alpha: Annotated[Word, how("X", "The power of nawt: 2 (default), a number, or auto.")] = None
    trim: Annotated[float | None, how("P", "The percentile at which logistic caps its weights.")] = None
    solver: Annotated[str, how("NAME", "auto (default), newton, clarabel, osqp, ecos, ...")] = "auto"


@dataclass(frozen=True)
class CurveOptions(Group):
    deltas: Annotated[Words, moved("X,Y,...", "The values of δ to try. By default, its whole range.")] = None
    terms: Annotated[Words, moved("A,B,...", "Move the δ of these alone; the rest keep --delta.")] = None
    caps: Annotated[Words, moved("X,Y,...", "Move the upper bound, not δ: values, or auto.")] = None
    ess: Annotated[float | None, moved("N", "Choose the tightest point with this effective size.")] = None


@dataclass(frozen=True)
class VarianceOptions(Group):
    lonely: Annotated[Word, errors("HOW", "For a stratum of one cluster: error (default) or center.")] = None
    replicates: Annotated[
        Word, errors("METHOD", "jackknife, bootstrap or brr: adds rep1, ... to --out, and gives the errors.")
    ] = None
    n_replicates: Annotated[int | None, errors("N", "How many replicates.")] = None
    seed: Annotated[int | None, errors("N", "For random replicates: 0 by default.")] = None
    fay: Annotated[float | None, errors("X", "Fay's factor, for brr.")] = None
    drop_failed: Annotated[bool, switch("Estimates", "--drop-failed", "Leave out replicates that have no weights.")] = (
        False
    )

    def __post_init__(self) -> None:
        if self.replicates is None:
            self.refuse("needs --replicates", "n_replicates", "seed", "fay", "drop_failed")
        elif self.replicates.lower() == "brr":
            self.refuse("has no use with brr, which is not random", "seed")


@dataclass(frozen=True)
class WeightOptions(Group):
    out: Annotated[Word, output("FILE", "Write DATA's rows and columns, and the weights.")] = None
    weight_column: Annotated[Word, output("NAME", "The new column's name: weight by default.")] = None
    replace_weights: Annotated[
        bool, switch("Output", "--replace-weights", "Let it take the place of a column of that name.")
    ] = False
    no_formula_guard: Annotated[
        bool, switch("Output", "--no-formula-guard", "In a new CSV, put no apostrophe before text such as =1+1.")
    ] = False
    report: Annotated[Word, output("FILE.html", "Write a page that opens offline.")] = None


Outcome = Annotated[Word, errors("COL", "Estimate this column's mean, or the effect on it.")]
Outcomes = Annotated[Words, errors("COL", "Estimate this column's mean, or the effect on it. Repeatable.")]
Json = Annotated[bool, switch("Output", "--json", "Print one JSON object in place of the tables.")]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of a command's groups as if they were its own parameters."""
    own = inspect.signature(command).parameters
    members = {
        name: inspect.signature(parameter.annotation).parameters
        for name, parameter in own.items()
        if parameter.annotation in Group.__subclasses__()
    }

    @wraps(command)
    def flat(**given: Any) -> None:
        groups = {name: own[name].annotation(**{f: given.pop(f) for f in members[name]}) for name in members}
        command(**groups, **given)

    parameters = [p for name in own for p in members.get(name, {name: own[name]}).values()]
    flat.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def items(given: Words) -> list[str]:
    """The values of an option that may be repeated, split at the commas that are outside brackets."""
    found: list[str] = []
    depth = 0
    for piece in (piece for value in given or () for piece in value.split(",")):
        found.append(f"{found.pop()},{piece}" if depth > 0 else piece)
        depth += sum(map(piece.count, "([")) - sum(map(piece.count, ")]"))
    return [item.strip() for item in found]


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()
