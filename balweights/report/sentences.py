"""Plain sentences: what was weighted, what it cost, and what deserves a second look.

They are plain text with the user's names in them. Whoever shows them must escape them.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from balweights.data.values import MISSING
from balweights.diagnostics import tables
from balweights.report.formatting import counted, joined, number
from balweights.schemes.step import Step
from balweights.solvers.solution import answers

if TYPE_CHECKING:
    from balweights.studies.study import Study
    from balweights.verbs.fit import Fit

__all__ = ["cost", "number", "second_look", "what"]

LOW_ESS = 0.5  # of a group's rows
FEW = 30  # effective rows
EXTREME = 10  # times the mean weight
IMBALANCED = 0.1  # standard deviations
DOMINANT = 0.6  # of all variables' prices


def what(subject: "Study | Step") -> str:
    """Who is weighted, toward what and on which variables, in every step of a chain."""
    study = subject.study if isinstance(subject, Step) else subject
    each = _balanced(subject) if isinstance(subject, Step) else study.layout.variables[1:]
    variables = list(dict.fromkeys(each))
    on = joined(variables, 8) + f" ({counted(len(each), 'term')})" * (len(each) != len(variables))
    sentence = f"{_who(study)} on {on}." if variables else f"{_who(study)}, with no term held to a target."
    if isinstance(study.previous, Step):
        return f"{what(study.previous)} Then, starting from those weights, {sentence}"
    if "base_weights" in study.arguments:
        base = study.arguments["base_weights"]
        sentence += f" The base weights are {'in ' + base if isinstance(base, str) else 'those given'}."
    return sentence[0].upper() + sentence[1:]


def _balanced(step: Step) -> list[str]:
    """The variable of each term that the step's scheme does something about."""
    layout, found = step.solutions[0].group.layout, answers(step.solutions)
    used = np.zeros(len(layout), dtype=bool) if found else np.arange(len(layout)) > 0
    for problem in (answer.problem for answer in found):
        used |= problem.limited
        used[[column for g in problem.script.unknowns for column in g.shown]] = True
    return [layout.variables[j] for j in np.flatnonzero(used)]


def _who(study: "Study") -> str:
    def size(*parts: int) -> int:
        return len(study.index(parts)) if study.in_memory else len(study.rows(parts))

    def arm(part: int) -> str:
        column = study.arguments.get("treated")
        label = f"with {column} =" if isinstance(column, str) else "in arm"
        return f"the {counted(size(part), 'row')} {label} {study.arms[part]}"

    first, everyone = study.roles[0].part, counted(study.n_live, "row")
    if study.kind == "nonresponse":
        who = "with every outcome" if study.patterns else "that responded"
        return f"the {counted(size(first), 'row')} {who} are weighted to resemble all {everyone}"
    if study.kind == "treatment":
        everyone = "the rows that could be in either arm" if study.estimand == "ATO" else f"all {everyone}"
        arms = joined(arm(role.part) for role in study.roles)
        target = arm(study.kept[0]) if study.kept else everyone
        return f"for the {study.estimand}, {arms} are weighted to resemble {target}"
    if study.reference is not None:
        return f"the {everyone} are weighted to resemble a reference of {counted(len(study.reference), 'row')}"
    of = f" of {number(study.target.size)}" if study.target.size else ""
    return f"the {everyone} are weighted to match a population{of}"


def cost(fit: "Fit") -> str:
    """The effective sample size that is left, and what that means for standard errors."""
    rows = int(fit.groups["rows"].sum())
    wider = math.sqrt(fit.design_effect) - 1
    extent = f"by about {wider:.0%}" if wider < 1 else f"about {number(round(wider + 1, 1))}-fold"
    errors = "barely widens standard errors" if wider < 0.005 else f"widens standard errors {extent}"
    return (
        f"The {counted(rows, 'weighted row')} have an effective sample size of {number(fit.ess)} "
        f"({fit.ess / rows:.1%}). Against equal weights, that {errors} for an outcome unrelated to the "
        "weights."
    )


def second_look(fit: "Fit") -> list[str]:
    """What a careful reader would want to check before using the weights. Often nothing."""
    return [*_weights(fit), *_imbalance(fit), *_prices(fit), *_missing(fit)]


def _weights(fit: "Fit") -> Iterator[str]:
    for name, group in fit.groups.iterrows():
        where = f" in arm {name}" if len(fit.study.arms) and len(fit.study.roles) > 1 else ""
        rows, zeros = int(group["rows"]), int(group["zeros"])
        if group["ess"] < LOW_ESS * rows or group["ess"] < FEW:
            yield (
                f"The effective sample size{where} is only {number(group['ess'])}, from "
                f"{counted(rows, 'row')}, so estimates will be imprecise."
            )
        if (ratio := group["max_weight"] * rows / group["total"]) > EXTREME:
            yield (
                f"The largest weight{where} is {number(ratio, 3)} times the mean weight, so a few rows can "
                "sway an estimate. Bounds would limit that."
            )
        if zeros:
            yield (
                f"The weight is 0 for {zeros:,} of the {counted(rows, 'row')}{where}, and such rows count "
                "for nothing. A lower bound would keep them in."
            )
        if group["min_weight"] < 0:
            yield (
                f"Some weights{where} are negative, down to {number(group['min_weight'])}. Many programs refuse those."
            )


def _imbalance(fit: "Fit") -> Iterator[str]:
    left = tables.standardised_imbalance(fit._step.solutions).abs().sort_values(ascending=False, kind="stable")
    if len(over := left[left > IMBALANCED + 1e-6]):
        yield (
            f"An imbalance above {IMBALANCED} standard deviations remains in {joined(over.index, 4)}. The "
            f"largest is {number(over.iloc[0], 3)}."
        )


def _prices(fit: "Fit") -> Iterator[str]:
    prices = fit.prices["shadow_price"]
    if len(endless := prices[prices == math.inf]):
        yield (
            f"The shadow price of {joined(endless.index, 4)} is infinite: the target is at the very edge of "
            "what these rows can reach."
        )
        return
    prices = prices[prices.index.isin(fit.balance["variable"])]  # Other constraints have other units.
    if len(prices) > 2 and prices.max() > DOMINANT * prices.sum() and fit.cv > 0.01:
        yield (
            f"Balancing {prices.idxmax()} costs the most, with {prices.max() / prices.sum():.0%} of the sum "
            "of the shadow prices. Loosening it would gain the most precision."
        )


def _missing(fit: "Fit") -> Iterator[str]:
    layouts = [step.solutions[0].group.layout for step in fit._step.chain]
    gaps = {
        variable: None
        for layout in layouts
        for name, variable in zip(layout.names, layout.variables, strict=True)
        if name == f"{variable}[{MISSING}]"
    }
    if gaps:
        yield f"Values are missing in {joined(gaps)}. Being missing is balanced as a term of its own."
