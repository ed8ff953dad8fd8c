"""cvxpy's solvers at tolerances of our own, and Newton's method as one more way to solve a posed problem."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from balweights.errors import InputError, SolverError
from balweights.model.posing import PosedProgram, unpack
from balweights.solvers import newton
from balweights.solvers.choice import Solver
from balweights.solvers.solution import Solution


def _clarabel(tol: float, **more: Any) -> dict[str, Any]:
    return {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "tol_ktratio": 1e-9, "max_iter": 300, **more}


def _ecos(tol: float) -> dict[str, Any]:
    return {"abstol": tol, "reltol": tol, "feastol": tol, "max_iters": 300}


def _osqp(tol: float) -> dict[str, Any]:
    return {"eps_abs": tol, "eps_rel": tol, "eps_prim_inf": 1e-9, "max_iter": 100_000, "polishing": True}


# The solvers' defaults leave weights wrong in the third digit. Tight settings can stall, so others follow.
SETTINGS = {
    "clarabel": [
        _clarabel(1e-13),
        _clarabel(1e-12, max_step_fraction=0.8, static_regularization_constant=1e-11),
        _clarabel(1e-10, equilibrate_enable=False, max_step_fraction=0.9),
        _clarabel(1e-9),
    ],
    "ecos": [_ecos(1e-12), _ecos(1e-10), _ecos(1e-9)],
    "osqp": [_osqp(1e-11), _osqp(1e-9)],
    "scs": [{"eps_abs": 1e-10, "eps_rel": 1e-10}],
}
BAD_OPTION = (TypeError, ValueError, AttributeError, OverflowError)


def attempts(problem: Any, solver: Solver) -> Iterator[None]:
    """Solve with one setting after another, and pause after each that gives an answer."""
    name = solver.name.upper()
    try:
        problem.get_problem_data(name)
    except cp.SolverError:
        raise InputError(
            f"The solver {solver.name!r} cannot take this kind of problem (OSQP, for one, takes only quadratic "
            'programs). Use solver="auto" or "clarabel".'
        ) from None
    for settings in SETTINGS.get(solver.name, [{}]):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # "May be inaccurate" is for the certificate to judge.
                problem.solve(solver=name, warm_start=False, **(settings | solver.options))
        except (cp.SolverError, *BAD_OPTION) as error:
            cause = error.__context__ if isinstance(error, cp.SolverError) else error
            if solver.options and isinstance(cause, BAD_OPTION):
                raise InputError(f"The solver {solver.name!r} refused its options: {cause}") from None
            if not isinstance(error, cp.SolverError):
                raise
            continue
        if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return
        if all(variable.value is not None for variable in problem.variables()):
            yield


def optimum(problem: Any) -> float | None:
    """The least value of a helper problem, or None if Clarabel finds none."""
    for _ in attempts(problem, Solver("clarabel")):
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return float(problem.solution.opt_val)
    return None


def lagrangian_gap(posed: PosedProgram) -> float:
    """The duality gap of any convex design: how far its Lagrangian can fall from the objective's value.

    The Lagrangian is convex, so it is enough to look in a box around the answer.
    """
    problem = posed.problem
    value, solution = float(problem.objective.value), problem.solution
    limits = [limit.id for limit in posed.limits.values()]
    priced = [c for c in problem.constraints if isinstance(c, Equality | Inequality) and c.id not in limits]
    kept = [c for c in problem.constraints if all(c.id != other.id for other in priced)]
    kept += [cp.abs(v - v.value) <= 1 + np.abs(v.value) for v in problem.variables()]
    lagrangian = problem.objective.expr + sum(
        cp.sum(
            cp.multiply(
                np.reshape(c.dual_value if isinstance(c, Equality) else np.maximum(c.dual_value, 0), c.shape), c.expr
            )
        )
        for c in priced
    )
    least = optimum(cp.Problem(cp.Minimize(lagrangian / (1 + abs(value))), kept))
    problem.unpack(solution)
    return np.inf if least is None else abs(value / (1 + abs(value)) - least)


def combined(solutions: Sequence[Solution]) -> Any:
    """The groups' problems as one, solved. Those that Newton's method solved are posed only now."""
    posed = [solution.posed or solution.pose() for solution in solutions]
    for solution, part in zip(solutions, posed, strict=True):
        part.problem._balweights = [(part, solution.point.theta)]
        if solution.posed is None and solution.solver == "newton":
            part.problem.solve(method="newton")
        elif solution.posed is None:
            next(attempts(part.problem, Solver(solution.solver)), None)
    problem = sum((part.problem for part in posed[1:]), posed[0].problem)
    if len(posed) > 1:
        problem._balweights = [part.problem._balweights[0] for part in posed]
        unpack(problem, {variable.id: variable.value for variable in problem.variables()}, {})
    return problem


def _solve_by_newton(problem: Any, **options: Any) -> float:
    if not hasattr(problem, "_balweights"):
        raise InputError('method="newton" solves only the `problem` of a balweights fit.')
    primal: dict[int, Any] = {}
    duals: dict[int, Any] = {}
    for posed, theta in problem._balweights:
        if isinstance(posed, PosedProgram) and posed.program.conic_only:
            raise InputError(f"Newton's method cannot take {', '.join(posed.program.conic_only)}. Use a conic solver.")
        point = newton.minimise(posed.smooth(), newton.Point(theta), **options)
        if not point.converged:
            raise SolverError("Newton's method found no solution. With these parameters there may be none.")
        values = posed.values(point.theta)
        primal, duals = primal | values[0], duals | values[1]
    unpack(problem, primal, duals)
    return float(problem.value)


cp.Problem.register_solve("newton", _solve_by_newton)
