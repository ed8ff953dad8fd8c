"""Solving a weighting program: by Newton's method where it applies, and never without a certificate."""

from dataclasses import replace
from typing import Any

import numpy as np

from balweights import limits
from balweights.data.matrix import dense
from balweights.errors import InfeasibleError, InputError, SolverError, listing
from balweights.model.program import Program
from balweights.solvers import infeasibility, newton
from balweights.solvers.certificate import Certificate, Checked, certified_weights, certify
from balweights.solvers.choice import Solver
from balweights.solvers.newton import Point
from balweights.solvers.solution import ProgramSolution, RuleDuals, Solution


def solve(programs: list[Program], solver: Solver, starts: list[Any]) -> list[Solution]:
    """Certified weights for each group, an `InfeasibleError` that says why there are none, or a `SolverError`."""
    solutions: list[Solution] = []
    for program, start in zip(programs, starts, strict=True):
        try:
            solutions.append(_solve(program, solver, start))
        except InfeasibleError as error:
            raise infeasibility.with_remedies(error, programs, program) if solver.explain else error from None
    return solutions


def _solve(program: Program, solver: Solver, start: Point | None = None) -> ProgramSolution:
    if solver.name == "newton" and program.conic_only:
        raise InputError(
            f'Newton\'s method cannot take {listing(program.conic_only)}. Use solver="auto" or "clarabel".'
        )
    infeasibility.refuse_empty_levels(program, solver)
    if not solver.conic and not program.conic_only:
        # A replicate or a point on a curve may settle for what the certificate asks, if that saves a pass.
        leap = 0 if solver.options else 1e-10 if solver.explain else 5e-8
        solution = by_newton(program, newton.minimise(program.dual, start, leap=leap, **solver.newton_options))
        if solution.point.leapt_from:
            gradient = solution.checked.means - program.group.target + program.softness * solution.point.theta
            point = newton.landed(program.dual, solution.point, gradient)
            solution = replace(solution, point=point)
            if not solution.checked.certificate.ok or point.residual > 10 * leap:
                solution = by_newton(program, newton.minimise(program.dual, point, leap=leap / 10))
        if solution.checked.certificate.ok:
            return solution
        infeasibility.refuse_infeasible(program, solver, proven=solution.point.unbounded)
        if start is not None:
            return _solve(program, solver)
        rows = len(program.group.rows)
        if solver.name == "newton" or not program.group.study.in_memory or rows > limits.CONIC_ROWS.value:
            raise _failure("newton", solution)
        solver = replace(solver, options={})  # They were for Newton's method.
    return _by_conic(program, solver if solver.conic else replace(solver, name="clarabel"))


def by_newton(program: Program, point: Point) -> ProgramSolution:
    rows, checked = (program.group.rows, Checked(Certificate(point.residual, np.inf), np.nan, program.group.target))
    if point.residual < 1e-3:
        rows, checked = certified_weights(program, point.theta)
    return ProgramSolution(program.group, rows, point, checked, "newton", program)


def check_conic(study: Any, rows: int, what: str) -> None:
    study.require_memory(what)
    limits.CONIC_ROWS.check(
        rows, "A conic solver would get {} rows", 'Use solver="auto" with a design that Newton\'s method takes'
    )


def _by_conic(program: Program, solver: Solver) -> ProgramSolution:
    group = program.group
    check_conic(group.study, len(group.rows), f"A conic solver, for {listing(program.conic_only or [solver.name])},")

    from balweights.model.posing import PosedLoss, PosedProgram
    from balweights.solvers import conic

    posed = PosedLoss(program.dual) if program.as_loss else PosedProgram(program)
    best: ProgramSolution | None = None
    for _ in conic.attempts(posed.problem, solver):
        if isinstance(posed, PosedLoss):
            # Coefficients come back good to about five digits, and a few Newton steps give the rest.
            start = Point(newton.sparsified(program.dual, posed.theta()))
            solution = by_newton(program, newton.minimise(program.dual, start, max_iter=4))
        else:
            solution = _read(posed)
        if best is None or solution.checked.certificate.error < best.checked.certificate.error:
            best, values = solution, posed.problem.solution
        # The weights' error is about the square root of the gap, so a merely passing gap is worth another try.
        if best.checked.certificate.error < 1e-11:
            break
    if best is not None and best.checked.certificate.ok:
        posed.problem.unpack(values)
        return replace(best, solver=solver.name, posed=posed)
    if posed.problem.status == "unbounded" and not program.as_loss:
        raise InputError(f"The objective {program.objective!r} has no least value. Add Bounds, or a distance to it.")
    infeasibility.refuse_infeasible(program, solver, posed if program.rules else None)
    raise _failure(solver.name, best)


def _read(posed: Any) -> ProgramSolution:
    from balweights.solvers.conic import lagrangian_gap

    program, block = posed.program, posed.block
    theta, pressure = posed.multipliers()
    ratio, (lower, upper) = posed.ratio.value, program.box(block)
    ratio = np.where((ratio - lower < 1e-9) & (pressure < -1e-6), lower, ratio)
    ratio = np.where((upper - ratio < 1e-9) & (pressure > 1e-6), upper, ratio)
    rows = block.having(weight=program.weights(block, ratio), pressure=pressure)
    checked = certify(program, rows, theta)
    rules: tuple[RuleDuals, ...] = ()
    if program.conic_only:
        posed.ratio.value = program.ratios(rows)
        excess = [np.max(constraint.violation()) for scaled in posed.rules.values() for constraint, _ in scaled]
        violation, objective = np.max([checked.certificate.violation, *excess]), posed.problem.objective.value
        rules = tuple(_rule_duals(posed, name) for name in posed.rules)
        checked = Checked(Certificate(float(violation), lagrangian_gap(posed)), float(objective), checked.means)
    return ProgramSolution(program.group, rows, Point(theta), checked, "", program, rules)


def _rule_duals(posed: Any, name: str) -> RuleDuals:
    from cvxpy.constraints import Equality, Inequality

    multipliers, inequality, gradients = ([np.empty(0)], [np.empty(0, dtype=bool)], [np.empty((0, len(posed.block)))])
    differentiable = True
    for constraint, size in posed.rules[name]:
        dual = constraint.dual_value
        if isinstance(constraint, Equality | Inequality):
            dual, slack = np.ravel(dual, order="F"), -np.ravel(constraint.expr.value, order="F")
            tight = np.flatnonzero((slack <= np.clip(dual, 1e-9, 1e-4)) | isinstance(constraint, Equality))
        else:  # A cone is loosened along its axis, which is its dual's first part.
            dual = np.ravel(dual[0] if isinstance(dual, list) else dual)
            tight, differentiable = np.flatnonzero(np.abs(dual) > 1e-8), False
        multipliers.append(dual[tight] / size)
        inequality.append(np.full(len(tight), not isinstance(constraint, Equality)))
        differentiable &= constraint.size <= 200 and [v.id for v in constraint.variables()] == [posed.ratio.id]
        gradient = _gradient(constraint.expr, posed.ratio) if differentiable else None
        differentiable = gradient is not None
        if gradient is not None:
            gradients.append(size * gradient[tight])
    return RuleDuals(
        name, np.concatenate(multipliers), np.concatenate(inequality), np.vstack(gradients) if differentiable else None
    )


def _gradient(expression: Any, variable: Any) -> np.ndarray | None:
    try:
        gradient = expression.grad[variable]
    except NotImplementedError:
        return None
    return None if gradient is None else np.reshape(dense(gradient), (variable.size, -1)).T


def _failure(name: str, solution: ProgramSolution | None) -> SolverError:
    found = (
        "stopped without an answer" if solution is None else f"fails the certificate ({solution.checked.certificate})"
    )
    return SolverError(
        f"The solver {name!r} {found}, although the constraints can be met. Try another solver, or loosen δ or the "
        "bounds a little: they may leave almost no room."
    )
