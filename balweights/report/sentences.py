"""Plain sentences: who was weighted, and toward what.

Like all the report's sentences, they are plain text with the user's names in them. Whoever shows them
must escape them.
"""

from typing import TYPE_CHECKING

import numpy as np

from balweights.report.formatting import counted, joined, number
from balweights.schemes.step import Step
from balweights.solvers.solution import answers

if TYPE_CHECKING:
    from balweights.studies.study import Study


def what(subject: "Study | Step") -> str:
    """Who is weighted, toward what and on which variables, in every step of a chain."""
    previous = (subject.study if isinstance(subject, Step) else subject).previous
    sentence = in_one_step(subject)
    if isinstance(previous, Step):
        return f"{what(previous)} Then, starting from those weights, {sentence[0].lower()}{sentence[1:]}"
    return sentence


def in_one_step(subject: "Study | Step") -> str:
    study = subject.study if isinstance(subject, Step) else subject
    each = _balanced(subject) if isinstance(subject, Step) else study.layout.variables[1:]
    variables = list(dict.fromkeys(each))
    on = joined(variables, 8) + f" ({counted(len(each), 'term')})" * (len(each) != len(variables))
    sentence = f"{_who(study)} on {on}." if variables else f"{_who(study)}, with no term held to a target."
    if study.kind == "sample":
        sentence = f"The {counted(study.n_live, 'row')} are taken as they were drawn."
    if study.previous is None and "base_weights" in study.arguments:
        base = study.arguments["base_weights"]
        sentence += f" The base weights are {'in ' + base if isinstance(base, str) else 'those given'}."
    elif study.kind == "sample" and "fpc" in study.arguments:
        sentence += " The base weights are one over the sampling rates."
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
    weighted = sum(size(role.part) for role in study.roles)
    everyone = f"the {everyone}" if weighted == study.n_live else f"{weighted:,} of the {everyone}"
    return f"{everyone} are weighted to match a population{of}"
