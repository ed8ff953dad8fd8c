"""Solving a problem by Newton's method on its dual."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from balweights.model.problem import Problem
from balweights.model.program import Program
from balweights.model.smooth import ENDLESS, Joint, Smooth
from balweights.solvers import newton
from balweights.solvers.answer import Answer
from balweights.solvers.certificate import Certificate, Checked, Claim, Weighted, certify, separable_bound, weighted_by
from balweights.solvers.newton import Point

WORTH_CHECKING = 1e-3  # Above this residual no certificate could pass, and a pass over the rows is saved.
PATH_STEP, ON_PATH = 10, 1e-3
PATH = float(PATH_STEP) ** -np.arange(16)


def minimise(problem: Problem, start: Point | None = None, **options: Any) -> Point:
    programs = problem.programs
    if problem.separable:
        parts, penalty = [programs[0].dual], None
        whole: Callable[[Sequence[Smooth]], Smooth | Joint] = itemgetter(0)
    else:
        from balweights.solvers.small import SmallProblem

        parts, penalty = [program.conjugate for program in programs], SmallProblem(problem, programs[0].multiple)
        floor = (lambda: -ENDLESS) if penalty.posing.costs else (lambda: -1 - sum(p.ceiling for p in programs))
        whole = partial(Joint, floor=floor)
    if start is None and programs[0].distance.open:
        for least in _path(programs):
            evened = whole([_evened(part, least) for part in parts])
            if not (point := newton.minimise(evened, start, penalty, tol=ON_PATH)).residual <= ON_PATH:
                break
            start = Point(point.theta)
    return newton.minimise(whole(parts), start, penalty, **options)


def _path(programs: Sequence[Program]) -> np.ndarray:
    """Falling floors for the base weights, as shares of their mean.

    A distance that is infinite at 0 is a barrier, and a light row's is too weak to keep Newton's steps off it. So
    the method follows a path from rows that are all heavy, as an interior-point method does.
    """
    lightest = min(
        min(p.rows.sum(lambda block: ([block["base"].min()],))[0]) * len(p.rows) / p.group.base_sum for p in programs
    )
    return PATH[lightest < PATH / PATH_STEP]


def _evened(smooth: Smooth, least: float) -> Smooth:
    assert smooth.rows is not None
    least /= smooth.gain * len(smooth.rows)
    return replace(smooth, rows=smooth.rows.mapped(lambda block: block.having(base=np.maximum(block["base"], least))))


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
