"""Solving a problem by Newton's method on its dual."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from balweights.model.problem import Problem
from balweights.model.smooth import ENDLESS, Joint
from balweights.solvers import newton
from balweights.solvers.answer import Answer
from balweights.solvers.certificate import Certificate, Checked, Claim, Weighted, certify, separable_bound, weighted_by
from balweights.solvers.newton import Point

WORTH_CHECKING = 1e-3  # Above this residual no certificate could pass, and a pass over the rows is saved.


def minimise(problem: Problem, start: Point | None = None, **options: Any) -> Point:
    if problem.separable:
        return newton.minimise(problem.programs[0].dual, start, **options)

    from balweights.solvers.small import SmallProblem

    programs, small = problem.programs, SmallProblem(problem, problem.programs[0].multiple)
    floor = (lambda: -ENDLESS) if small.posing.costs else (lambda: -1 - sum(p.ceiling for p in programs))
    return newton.minimise(Joint(tuple(program.conjugate for program in programs), floor), start, small, **options)


def solve(problem: Problem, start: Point | None, options: dict[str, Any], enough: float) -> Answer:
    """The answer that Newton's method reaches, certified or not.

    The certificate's pass over the rows finds the gradient too, so it may stand in for the method's last one.
    `enough` is the residual at which it does.
    """
    if options or not problem.separable:
        return answer_at(problem, minimise(problem, start, **options))
    answer = answer_at(problem, minimise(problem, start, unchecked=enough))
    if not answer.point.unchecked_from:
        return answer
    (program,) = problem.programs
    point = newton.checked(program.dual, answer.point, answer.gaps + program.softness * answer.point.theta)
    if answer.certificate.ok and point.residual <= 10 * enough:
        return replace(answer, point=point)
    return answer_at(problem, minimise(problem, point, unchecked=enough / 10))


def answer_at(problem: Problem, point: Point) -> Answer:
    programs = problem.programs
    if not point.residual < WORTH_CHECKING:
        failed = tuple(Checked(Certificate(point.residual, np.inf), np.nan, program.target) for program in programs)
        return Answer(problem, point, tuple(program.full for program in programs), failed, "newton", 1.0)
    weighted = [weighted_by(p, point.theta[at]) for p, at in zip(programs, problem.slices, strict=True)]
    claim = claim_at(problem, weighted, point)
    checked = tuple(certify(problem, weighted, claim))
    return Answer(problem, point, tuple(each.rows for each in weighted), checked, "newton", claim.size, claim.values)


def claim_at(problem: Problem, weighted: Sequence[Weighted], point: Point) -> Claim:
    """What the dual proves at the point, which a full step led to unless the problem is separable."""
    size = problem.programs[0].multiple
    if problem.separable:
        return Claim(separable_bound(problem.programs[0], weighted[0], point.theta), size)
    assert point.taken is not None
    small = point.taken.detail
    bound = -sum(each.conjugate for each in weighted) - point.taken.charge - small.shortfall
    limits = small.small.posing.limits
    sizes = {piece: [scaled.size for scaled in limits[piece]] for piece in problem.script.pieces}
    return Claim(bound, size, small.values.primal_vars, sizes)
