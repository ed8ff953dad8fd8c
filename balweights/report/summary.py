"""How studies, fits, curves, estimates and replicates print: one description, rendered three ways."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from balweights.inference import headline
from balweights.inference.crosstab import Crosstab
from balweights.inference.estimate import Estimate
from balweights.inference.replicates import Replicates
from balweights.report import labels, precision, units
from balweights.report.checks import second_look
from balweights.report.formatting import Block, Facts, Prose, Sheet, Table, counted, digits_for, fixed, joined, number
from balweights.report.precision import LARGE_BIAS
from balweights.report.sentences import what
from balweights.report.units import UNITS
from balweights.studies.study import Study

if TYPE_CHECKING:
    from balweights.verbs.fit import Fit
    from balweights.verbs.tradeoff import Curve

MOST_TERMS = 30
MOST_PRICES = 15
MOST_ROWS = 40


def text(result: object) -> str:
    """Plain text, for `repr`."""
    return describe(result).text()


def html(result: object) -> str:
    """A fragment of HTML, for a notebook."""
    return describe(result).html()


def renderable(result: object) -> Sheet:
    """What rich prints."""
    return describe(result)


def describe(result: Any) -> Sheet:
    # By name, as fits and curves are built on this layer and cannot be imported into it.
    layouts: dict[str, Any] = {
        "Study": _study,
        "Fit": _fit,
        "Curve": _curve,
        "Estimate": _estimate,
        "Crosstab": _crosstab,
        "Replicates": _replicates,
    }
    return next(layouts[kind.__name__] for kind in type(result).__mro__ if kind.__name__ in layouts)(result)


def _study(study: Study) -> Sheet:
    design: dict[str, object] = {}
    link: Study | None = study
    while link is not None:  # The design is inherited along a chain.
        design |= link.arguments
        link = None if link.previous is None else link.previous.study
    facts = [("Terms", joined(study.layout.names[1:], MOST_TERMS)), ("Unit of δ", UNITS[study.scale].long)]
    for name in ("strata", "clusters", "fpc", "replicate_weights"):
        if name in design:
            given = design[name] if isinstance(design[name], str) else "given"
            facts.append((name.replace("_", " ").capitalize(), str(given)))
    return Sheet(f"{study.kind.capitalize()} study", [Prose([what(study)]), Facts(facts)])


def _fit(fit: "Fit") -> Sheet:
    certificate, groups = fit.certificate, fit.groups
    rows, mean = int(groups["rows"].sum()), groups["total"].sum() / groups["rows"].sum()
    facts = [
        ("Effective sample size", f"{number(fit.ess)} of {counted(rows, 'row')} ({fit.ess / rows:.1%})"),
        ("CV of the weights", fixed(fit.cv)),
        ("Design effect", f"{fixed(fit.design_effect)}, of the weights alone (Kish)"),
        ("Weights", f"{number(groups['min_weight'].min())} to {number(fit.max_weight)}, mean {number(mean)}"),
    ]
    blocks: list[Block] = [Prose([what(fit._step)])]
    if labels.adjusts(fit._step):
        facts += [
            ("Certificate", f"{'passed' if certificate.ok else 'FAILED'} ({certificate})"),
            ("Solver", fit.solver),
        ]
        blocks += [_balance(fit), *_prices(fit), *_parts(fit)]
    blocks.append(Facts(facts))
    if doubts := second_look(fit):
        blocks.append(Prose(doubts, "Worth a second look"))
    return Sheet(", then ".join(_shortened(labels.scheme(step)) for step in fit._step.chain), blocks)


def _shortened(label: str) -> str:
    return label if len(label) <= 150 else label[:145].rpartition(", ")[0] + ", ...)"


def _balance(fit: "Fit") -> Table:
    table, note = fit.balance, f"Imbalance is in {UNITS[fit.study.scale].long}."
    if own := {part.scale for part in getattr(fit.scheme, "balances", ())} - {None, fit.study.scale}:
        note = (
            f"{note[:-1]} or, where a part has its own `scale`, in {joined(UNITS[kind].long for kind in sorted(own))}."
        )
    if len(fit.study.roles) > 1 and len(table):
        note += f" {table.index[0]} stands for {labels.terms(fit.study, table)[0]}."
    if len(table) > MOST_TERMS:
        note += f" These are the {MOST_TERMS} least balanced of {len(table):,} terms; `balance` has them all."
        worst = np.lexsort((-table["imbalance_before"].abs(), -table["imbalance"].abs().round(4)))
        table = table.iloc[worst[:MOST_TERMS]]
    rows = []
    for term, row in table.iterrows():
        means = row[["target", "before", "after"]].astype(float)
        means[means.abs() < 1e-7 * row["scale"]] = 0  # what the solver's tolerance leaves of 0
        rows.append([str(term), *map(number, means), fixed(row["imbalance_before"]), fixed(row["imbalance"])])
    headers = ["term", "target", "mean\nbefore", "mean\nafter", "imbalance\nbefore", "imbalance\nafter"]
    return Table("Balance" + " in the last step" * (fit.study.previous is not None), headers, rows, note)


def _prices(fit: "Fit") -> Iterator[Table]:
    prices = fit.prices.sort_values("shadow_price", ascending=False, kind="stable")
    if prices.empty:  # A propensity model has no constraints.
        return
    note = f"How fast the objective ({number(fit.objective)}) falls as each is loosened; 0 if it does not bind."
    if len(prices) > MOST_PRICES:
        note += f" These are the {MOST_PRICES} highest of {len(prices):,}; `prices` has them all."
    rows = [[str(name), *map(number, row)] for name, row in prices.head(MOST_PRICES).iterrows()]
    yield Table("Shadow prices", ["variable", "shadow price", "over the objective"], rows, note)


def _parts(fit: "Fit") -> Iterator[Table]:
    """The weights by arm and by step, where there are several."""

    def cells(name: object, rows: float, ess: float, cv: float, largest: float) -> list[str]:
        return [str(name), number(rows), number(ess), fixed(cv), number(largest)]

    headers = ["rows", "ESS", "CV", "largest weight"]
    if len(groups := fit.groups[["rows", "ess", "cv", "max_weight"]]) > 1:
        arms = fit.study.arguments.get("treated")
        yield Table(
            "Arms", [arms if isinstance(arms, str) else "arm", *headers], [cells(*row) for row in groups.itertuples()]
        )
    if len(steps := fit._chain) > 1:
        rows = [
            [
                *cells(labels.step_name(s._step), s.groups["rows"].sum(), s.ess, s.cv, s.max_weight),
                fixed(s.max_imbalance),
            ]
            for s in steps
        ]
        scales = joined(dict.fromkeys(units.imbalance(s._step) for s in steps))
        note = f"Each step's imbalance is from its own target, in {scales}. Those of several steps can add up."
        yield Table("Steps", ["after", *headers, "largest imbalance"], rows, note)


def _curve(curve: "Curve") -> Sheet:
    table, axis = curve.table, curve._axis
    table = table if table["slope"].notna().any() else table.drop(columns="slope")
    note = "The slope is the objective's derivative." * ("slope" in table)
    if len(table) > MOST_ROWS:
        note += f" These are {MOST_ROWS} of {len(table):,} points; `table` has them all."
        table = table.iloc[np.linspace(0, len(table) - 1, MOST_ROWS).round().astype(int)]
    names = pd.Index([number(value, 6) for value in table[axis.name]], name=axis.label)
    table = table.set_axis(names)
    title, outcome = f"{type(axis.scheme).__name__} along {axis.noun}", curve._trace.outcome
    blocks: list[Block] = [Prose([what(curve.study), axis.description]), figures("Tradeoff", table, note.strip())]
    blocks += estimates(
        table, f"Estimate for {outcome}" if isinstance(outcome, str) else "Estimate", curve._trace.options
    )
    if not table["feasible"].all():
        blocks.append(Prose([f"The smallest {axis.label} with weights is {number(curve.min_delta, 6)}."]))
    return Sheet(title, blocks)


def figures(title: str, table: pd.DataFrame, note: str = "") -> Table:
    """The cost and the balance in each row of a curve's table or a comparison's."""
    columns = {
        "ess": ("ESS", lambda x: f"{x:,.1f}"),
        "cv": ("CV", lambda x: fixed(x, 4)),
        "slope": ("slope", number),
        "max_imbalance": ("largest\nimbalance", lambda x: fixed(x, 4)),
        "max_weight": ("largest\nweight", fixed),
    }
    shown = [(name, *rest) for name, rest in columns.items() if name in table]
    rows = [
        [str(label), "no weights", *[""] * (len(shown) - 1)]
        if pd.isna(row["ess"])
        else [str(label), *(show(row[name]) for name, _, show in shown)]
        for label, row in table.iterrows()
    ]
    return Table(title, [str(table.index.name), *(header for _, header, _ in shown)], rows, note)


def estimates(table: pd.DataFrame, title: str, options: Mapping[str, Any] | None = None) -> Iterator[Table]:
    """The estimates in a curve's table or a comparison's, a table for each contrast. `options` are the estimator's."""
    asked = options or {}
    for suffix in headline.contrasts(table).values():
        names = [*headline.INTERVAL, "bias_bound", "worst_rmse"]
        found = table.reindex(columns=[name + suffix for name in names]).set_axis(names, axis=1).dropna(how="all")
        if found.empty:
            continue
        shown = _intervals(f"{title} {suffix}".strip(), found[list(headline.INTERVAL)], asked.get("level", 0.95))
        if (found["bias_bound"] > 0).any():
            bounds = found[["bias_bound", "worst_rmse"]].map(number).to_numpy().tolist()
            shown = Table(
                shown.title,
                [*(header.replace(" ", "\n") for header in shown.headers), "bias\nbound", "worst\nRMSE"],
                [[*row, *more] for row, more in zip(shown.rows, bounds, strict=True)],
                _bias_note(found, headline.bias_aware(asked)),
            )
        yield shown


def _bias_note(table: pd.DataFrame, aware: bool) -> str:
    note = "The bias bound is the most bias that the imbalance allowed can cause, for an outcome linear in the terms."
    if aware:
        return f"{note} The intervals allow for it."
    if large := int((table["bias_bound"] > LARGE_BIAS * table["se"]).sum()):
        note += (
            f" In {counted(large, 'row')} it is large beside the standard error, so the interval may cover far less "
            'often than it says. interval="bias-aware" allows for it.'
        )
    return note


def _intervals(title: str, table: pd.DataFrame, level: float, note: str = "") -> Table:
    rows = []
    for label, value, se, lower, upper in table.itertuples():
        digits = digits_for(value, se)
        name = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        ends = f"{number(lower, digits)} to {number(upper, digits)}"
        rows.append([name, number(value, digits), number(se), ends])
    names = ", ".join(str(name) for name in table.index.names if name is not None)
    return Table(title, [names, "estimate", "standard error", f"{100 * level:g}% interval"], rows, note)


def _estimate(estimate: Estimate) -> Sheet:
    table = estimate.to_frame()
    source = f"Standard error: {estimate.method}, with {precision.freedom(estimate)}."
    note = " ".join([source, *estimate._uncertainty.notes])
    if estimate._index is None and np.isfinite(estimate.deff):
        note += f" From {counted(estimate.n, 'row')}, with a design effect of {number(estimate.deff, 3)}."
    if (bias := estimate.bias_bound) is not None and bias > 1e-6 * table["se"].max():
        note += f" It leaves out the bias that δ allows: at most {number(bias)} for a linear outcome."
        if estimate._interval == "bias-aware":
            note += " The interval allows for that."
        elif bias > LARGE_BIAS * table["se"].max():
            note += (
                " That is large beside the standard error, so the interval may cover far less often than it says."
                ' Lower δ, or pass interval="bias-aware".'
            )
    if len(table) > MOST_ROWS:
        note += f" These are the first {MOST_ROWS} of {len(table):,}; `to_frame()` has them all."
    title = "Estimate" if estimate._index is None else estimate.name[:1].upper() + estimate.name[1:]
    shown = _intervals(title, table.head(MOST_ROWS), estimate.level, note)
    if estimate._index is not None and estimate.n.notna().all():
        sizes = zip(shown.rows, estimate.n, estimate.deff, strict=False)
        rows = [[*row, f"{n:,}", number(deff, 3)] for row, n, deff in sizes]
        shown = replace(shown, headers=[*shown.headers, "rows", "design\neffect"], rows=rows)
    return Sheet("", [shown])


def _crosstab(crosstab: Crosstab) -> Sheet:
    counts, shares = crosstab.n, crosstab.shares
    value, se = (np.reshape(np.asarray(each), counts.shape) for each in (shares.value, shares.se))
    rows = [
        [str(level), *(f"{100 * share:.1f} ({number(100 * error, 2)})" for share, error in zip(*pair, strict=True))]
        for level, *pair in zip(counts.index, value, se, strict=True)
    ]
    rows.append(["rows", *(f"{count:,}" for count in counts.sum())])
    note = (
        f"Percentages within each column, with standard errors. Rao and Scott's test of independence: F = "
        f"{number(crosstab.statistic)} on {' and '.join(map(number, crosstab.df))} degrees of freedom, "
        f"p = {number(crosstab.p_value, 3)}."
    )
    title = f"{counts.index.name} by {counts.columns.name}"
    return Sheet("", [Table(title, [str(counts.index.name), *map(str, counts.columns)], rows, note)])


def _replicates(replicates: Replicates) -> Sheet:
    dropped = f" ({replicates.failed:,} more failed and were dropped)" * bool(replicates.failed)
    facts = [
        ("Method", replicates.method),
        ("Replicates", f"{len(replicates):,}{dropped}"),
        ("Degrees of freedom", f"{replicates.df:,}"),
        *[("Centre", "the full sample's estimate (mse)")] * replicates.mse,
        ("R survey: scale", f"{replicates.scale:.10g}"),
        ("R survey: rscales", _runs(replicates.rscales)),
        ("Stata: multiplier", _runs(replicates.scale * replicates.rscales)),
    ]
    return Sheet("", [Facts(facts, "Replicate weights")])


def _runs(values: np.ndarray) -> str:
    """Values that repeat, as in `0.9 (10 times), 0.8 (5 times)`."""
    runs = [(value, len(list(run))) for value, run in groupby(f"{value:.10g}" for value in values)]
    if len(runs) == 1:
        return f"{runs[0][0]} for each"
    shown = ", ".join(f"{value} ({counted(count, 'time')})" for value, count in runs[:MOST_ROWS])
    return shown + ", ...; `rscales` has them all" * (len(runs) > MOST_ROWS)
