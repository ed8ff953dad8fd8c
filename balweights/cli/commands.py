"""What the commands do. Each works out everything, then writes its files, and only then prints."""

import math
from typing import Any

import pandas as pd

import balweights as bw
from balweights.cli import sources, terminal
from balweights.cli.options import (
    CurveOptions,
    SchemeOptions,
    StudyOptions,
    VarianceOptions,
    WeightOptions,
    items,
    number_or_word,
)
from balweights.cli.outputs import Outputs, as_json
from balweights.cli.steps import Steps
from balweights.display import progress
from balweights.errors import Error, InputError, choose
from balweights.inference.estimate import Estimate
from balweights.inference.replicates import METHODS, Replicates
from balweights.report import summary
from balweights.report.formatting import Block, Prose, Sheet
from balweights.report.sentences import second_look, what
from balweights.verbs.compare import COLUMNS, fill, ordered
from balweights.verbs.fit import Fit


class Estimating(Fit):
    """A fit whose standard errors are the ones that were asked for, in the report as in the terminal."""

    def __init__(self, fit: Fit, **options: Any) -> None:
        super().__init__(fit._step)
        self._options = options

    def _headline(self, outcome: Any, **options: Any) -> Estimate:
        return super()._headline(outcome, **self._options, **options)


def weigh(
    asked: StudyOptions,
    options: SchemeOptions,
    variance: VarianceOptions,
    files: WeightOptions,
    outcomes: list[str],
    json: bool,
) -> None:
    method = None if variance.replicates is None else choose("--replicates", variance.replicates, METHODS)
    if not (outcomes or method):
        variance.refuse("needs --outcome or --replicates", "lonely")
    with sources.opened(asked) as source:
        outputs, steps = Outputs(files, source), Steps(asked, options, source, outcomes)
        outputs.check(asked, weights=True, replicates=bool(method))
        if method:
            steps.first.require_memory("--replicates")
        terminal.status("Weighting ...")
        fit, replicates, errors = (bw.weigh(*steps.only(), solver=options.solver), None, variance.given("lonely"))
        if method:
            terminal.status()
            failure = "drop" if variance.drop_failed else "error"
            replicates = errors["variance"] = fit.replicates(
                method, variance.n_replicates, variance.seed or 0, failure, **variance.given("fay", "lonely")
            )
        fit = Estimating(fit, **errors)
        printed = as_json(_record(fit, outcomes, replicates)) if json else _sheets(fit, outcomes, replicates)
        with outputs.with_report(lambda path: fit.report(path, outcome=next(iter(outcomes), None))):
            outputs.write_weights(fit, replicates)
    terminal.show(printed)
    outputs.announce()


def _sheets(fit: Fit, outcomes: list[str], replicates: Replicates | None = None) -> list[Sheet]:
    results = [fit, *map(fit._headline, outcomes), replicates]
    return [summary.describe(result) for result in results if result is not None]


def _record(fit: Fit, outcomes: list[str], replicates: Replicates | None = None) -> dict[str, Any]:
    def pick(result: object, names: str) -> dict[str, Any]:
        return {name: getattr(result, name) for name in names.split()}

    estimates = []
    for outcome, estimate in zip(outcomes, map(fit._headline, outcomes), strict=True):
        for label, row in estimate.to_frame().iterrows():
            contrast = {} if label == estimate.name else {"contrast": label}
            details = pick(estimate, "level df method bias_bound")
            estimates.append({"outcome": outcome, "name": estimate.name, **contrast, **row, **details})
    record = {
        "scheme": fit.scheme.label,
        "steps": [{"study": step.study.kind, "scheme": step.scheme.label} for step in fit._step.chain],
        **pick(fit, "solver ess cv design_effect objective max_imbalance groups balance duals prices"),
        "certificate": pick(fit.certificate, "ok violation gap stationarity"),
        "estimates": estimates,
        "second_look": second_look(fit),
    }
    if replicates is not None:
        made = {"count": len(replicates), "multiplier": replicates.scale * replicates.rscales}
        record["replicates"] = pick(replicates, "method scale rscales df failed") | made
    return record


def tradeoff(
    asked: StudyOptions,
    options: SchemeOptions,
    moved: CurveOptions,
    files: WeightOptions,
    outcome: str | None,
    json: bool,
) -> None:
    if moved.caps:
        moved.refuse("cannot go with --caps: a curve moves one thing", "deltas", "terms")
    along = {name: _values(name, given) for name, given in moved.given("deltas", "caps").items()}
    outcomes = [] if outcome is None else [outcome]
    with sources.opened(asked) as source:
        outputs, steps = Outputs(files, source), Steps(asked, options, source, outcomes)
        terminal.status("Tracing the curve ...")
        study, scheme = steps.only()
        # A value for the very setting that the curve moves chooses a point on it.
        if moved.caps:
            chosen = options.bounds is not None and options.bounds[1] < math.inf
        else:
            chosen = not moved.terms and bool(options.given("ridge" if isinstance(scheme, bw.DBW) else "delta"))
        if chosen:
            moved.refuse("chooses a point, and so does a value for what the curve moves. Give one", "ess")
        outputs.check(asked, weights=chosen or moved.ess is not None)

        terms = items(moved.terms) or None
        curve = bw.tradeoff(study, scheme, **along, terms=terms, outcome=outcome, solver=options.solver)
        fit = bw.weigh(study, scheme, solver=options.solver) if chosen else None
        if moved.ess is not None:
            fit = curve.at(ess=moved.ess)
        printed: str | list[Sheet]
        if json:
            record = {"axis": curve._axis.name, "min_delta": curve.min_delta, "table": curve.table}
            printed = as_json(record | {"point": fit and _record(fit, outcomes)})
        else:
            printed = [summary.describe(curve), *(_sheets(fit, outcomes) if fit else ())]
        with outputs.with_report(curve.report):
            if fit:
                outputs.write_weights(fit)
            else:
                outputs.write_table(curve.table)
    terminal.show(printed)
    outputs.announce()


def _values(name: str, given: list[str]) -> Any:
    values = [number_or_word(item) for item in items(given)]
    if name == "caps" and values == ["auto"]:
        return "auto"
    if words := [value for value in values if isinstance(value, str)]:
        raise InputError(f"--{name} takes numbers with commas between them, not {words[0]!r}.")
    return values


def compare(asked: StudyOptions, options: SchemeOptions, outcome: str | None, out: str | None, json: bool) -> None:
    with sources.opened(asked) as source:
        outputs = Outputs(WeightOptions(out), source)
        outputs.check(asked, weights=False)
        steps = Steps(asked, options, source, [] if outcome is None else [outcome])
        terminal.status()
        table = _comparison(steps, outcome)
        blocks: list[Block] = [Prose([what(steps.first)]), summary.figures("Cost and balance", table)]
        blocks += summary.estimates(table, f"Estimate for {outcome}")
        if len(failures := table["error"].dropna()):
            blocks.append(Prose([f"{name}: {error}" for name, error in failures.items()], "Failed"))
        outputs.write_table(table.reset_index())
    terminal.show(as_json({"table": table}) if json else [Sheet("Schemes compared", blocks)])
    outputs.announce()


def _comparison(steps: Steps, outcome: str | None) -> pd.DataFrame:
    """The table of `bw.compare`, but with each scheme run through every step of a chain, on any solver."""
    kinds = steps.kinds()
    steps.check_settings(kinds)
    rows, failures = [], []
    for scheme in progress([steps.scheme(kind) for kind in kinds], len(kinds), "Schemes"):
        row: dict[str, Any] = {"scheme": scheme.label} | dict.fromkeys(COLUMNS, math.nan)
        try:
            fit = bw.weigh(*steps.last(type(scheme)), solver=steps.options.solver)
            row["scheme"] = ", then ".join(dict.fromkeys(step.scheme.label for step in fit._step.chain))
            fill(row, fit, outcome)
        except Error as error:
            failures.append(error)
            row["error"] = terminal.reworded(error)
        rows.append(row)
    if len(failures) == len(rows):
        raise failures[0]
    table = pd.DataFrame(rows).set_index("scheme")
    return table.reindex(columns=ordered(table.columns))
