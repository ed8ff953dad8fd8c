"""Replicate weights, with every step of the weighting refitted in each."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from balweights import limits
from balweights.display import Displayed, progress
from balweights.errors import Error, InfeasibleError, InputError, choose, warn
from balweights.inference import plans
from balweights.inference.plans import Plan
from balweights.inference.sandwich import design_of, refuse_lonely
from balweights.model.numbers import nonnegative
from balweights.schemes.step import Step
from balweights.stored import Record, Stored

METHODS = ("jackknife", "bootstrap", "brr")
WORTH_WORKERS = 8.0  # seconds of work that make up for starting other processes


@dataclass(frozen=True, eq=False, repr=False)
class Replicates(Displayed, Stored):
    """Replicate weights. A variance is `scale` · Σ `rscales` · (estimate − the estimates' mean)².

    Attributes:
        method: `"jackknife"`, `"bootstrap"` or `"brr"`.
        scale: The overall constant, as R's `svrepdesign` reads it.
        rscales: A constant for each replicate. Times `scale`, they are Stata's `multiplier`.
        df: The degrees of freedom.
        failed: How many replicates had no weights and were dropped.
    """

    method: str
    scale: float
    rscales: np.ndarray
    df: int
    failed: int
    _step: Step
    _numbers: np.ndarray
    _weights: np.ndarray  # replicates × units
    _base: Callable[[int], np.ndarray]  # gives the last step's base weights in a row of those

    def _record(self) -> Record:
        shown = {name: getattr(self, name) for name in ("method", "scale", "rscales", "df", "failed")}
        bases = [self._base(row) for row in range(len(self))]
        return shown | {"step": self._step, "numbers": self._numbers, "weights": self._weights, "bases": bases}

    @classmethod
    def _restored(cls, record: Record) -> "Replicates":
        names = "method", "scale", "rscales", "df", "failed", "step", "numbers", "weights"
        return cls(*(record[name] for name in names), record["bases"].__getitem__)  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self.rscales)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The data's rows × the replicates: final weights, in the columns `rep1`, `rep2`, ..."""
        study = self._step.study
        columns = [f"rep{number + 1}" for number in self._numbers]
        return pd.DataFrame(
            np.array([study.spread(w) for w in self._weights]).T, study.frame.index, columns, copy=False
        )

    def _estimates(self, statistic: Any) -> np.ndarray:
        """Replicates × outputs."""
        rows = enumerate(self._weights)
        return np.array([statistic.value(w, self._base(row) if statistic.uses_base else None) for row, w in rows])

    def _variance(self, estimates: np.ndarray) -> np.ndarray:
        if np.isnan(estimates).any():
            warn("A domain has no rows in some replicates, so its standard error is unknown. Merge small domains.")
        return self.scale * self.rscales @ (estimates - estimates[self.rscales > 0].mean(axis=0)) ** 2


def replicates(
    step: Step,
    method: str,
    n: int | None = None,
    seed: int | None = None,
    on_failure: str = "error",
    *,
    fay: float = 0,
    scale: float | None = None,
    rscales: Sequence[float] | None = None,
    lonely: str = "error",
    jobs: int | None = None,
) -> Replicates:
    method, on_failure = (choose("The method", method, METHODS), choose("`on_failure`", on_failure, ("error", "drop")))
    for name, value, least in (("n", n, 2), ("seed", seed, 0), ("jobs", None if jobs == -1 else jobs, 1)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    if not (isinstance(fay, Real) and 0 <= fay < 1) or (fay and method != "brr"):
        raise InputError(f'`fay` goes with "brr" and must be at least 0 and below 1, not {fay!r} with {method!r}.')
    step.study.require_memory("Replication")
    plan = _plan(step, method, n, seed, fay, scale, rscales, choose("`lonely`", lonely, ("error", "center")))
    count, units = len(plan.rscales), len(step.study.base)
    limits.CELLS.check(count * units, "The replicates would hold {} weights", "Ask for fewer with `n`")

    weights, bases = np.empty((count, units)), np.empty((count, units)) if step.study.previous else None
    kept, errors = [], []
    for number, result in enumerate(progress(_results(step, plan, jobs), count, "Replicates")):
        if isinstance(result, Error):
            errors.append(result)
            continue
        weights[len(kept)] = result[0]
        if bases is not None:
            bases[len(kept)] = result[1]
        kept.append(number)
    if errors:
        _report(errors, count, on_failure == "drop" and len(kept) > 1)
    # The replicates that are left stand in for those that failed.
    scale = float(plan.scale * plan.rscales.sum() / plan.rscales[kept].sum())
    df = min(plan.df, len(kept) - 1)

    def base(row: int) -> np.ndarray:
        return step.study.base * plan.multipliers(kept[row]) if bases is None else bases[row]

    return Replicates(
        method, scale, plan.rscales[kept], df, len(errors), step, np.array(kept), weights[: len(kept)], base
    )


def _plan(
    step: Step, method: str, n: int | None, seed: int | None, fay: float, scale: Any, rscales: Any, lonely: str
) -> Plan:
    given, design = step.study.sampling.replicate_weights, design_of(step)
    if given is None:
        if scale is not None or rscales is not None:
            raise InputError(
                "`scale` and `rscales` are for a study with `replicate_weights`. Here the design fixes them."
            )
        refuse_lonely(design.sizes, design.fraction, design.labels, lonely)
        if method == "brr":
            return plans.brr(design, n, fay)
        return (plans.jackknife if method == "jackknife" else plans.bootstrap)(design, n, seed)
    if len(design.of_row) > len(given):
        raise InputError(
            "`replicate_weights` leave out the reference's sampling error. Give strata and clusters instead."
        )
    if n not in (None, given.shape[1]) or (rscales is not None and np.shape(rscales) != given.shape[1:]):
        raise InputError(f"The study has {given.shape[1]} `replicate_weights`, so `n` and `rscales` must match that.")
    plan = plans.on_file(given.to_numpy(), step.chain[0].study.base, method, fay)
    if rscales is not None:
        plan = replace(
            plan, scale=1.0, rscales=np.array([nonnegative(value, "Each of `rscales`") for value in rscales])
        )
    return plan if scale is None else replace(plan, scale=nonnegative(scale, "`scale`"))


def _report(errors: list[Error], count: int, drop: bool) -> None:
    found = f"{len(errors):,} of {count:,} replicates have no weights."
    if drop:
        warn(f"{found} They were dropped, so standard errors may be too small.")
        return
    kind, advice = type(errors[0]), 'To go on without them, pass on_failure="drop" to fit.replicates.'
    message = f"{found} The first: {errors[0]} {advice}"
    raise InfeasibleError(message, min_delta=np.nan) if kind is InfeasibleError else kind(message)


def _results(step: Step, plan: Plan, jobs: int | None) -> Iterator[Any]:
    """Each replicate's result in order. One thread works out each, so they do not depend on the cores."""
    from threadpoolctl import threadpool_limits

    count, done, started = len(plan.rscales), 0, time.perf_counter()
    with threadpool_limits(1):
        while done < count:
            yield refit(step, plan.multipliers(done))
            done, spent = done + 1, time.perf_counter() - started
            if jobs != 1 and (
                jobs or (spent > 1 and spent / done * (count - done) > WORTH_WORKERS and (os.cpu_count() or 1) > 1)
            ):
                break
    if done < count:
        import joblib

        batches = np.array_split(np.arange(done, count), min(count - done, 8 * joblib.effective_n_jobs(jobs or -1)))
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            pool = joblib.Parallel(jobs or -1, return_as="generator")
            for batch in pool(joblib.delayed(_batch)(step, plan, numbers) for numbers in batches):
                yield from batch


def _batch(step: Step, plan: Plan, numbers: np.ndarray) -> list[Any]:
    return [refit(step, plan.multipliers(number)) for number in numbers.tolist()]


def refit(step: Step, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | Error:
    """The last step's weights and base weights when the design weights are multiplied, or why there are none."""
    first, *_ = chain = step.chain
    at = first.study.n_live
    copies, weights = (first.study.spread(multipliers), first.study.spread(first.study.base[:at] * multipliers[:at]))
    try:
        for link in chain:
            study = link.study
            base, own, extra = weights[study.live], copies[study.live], len(study.base) - study.n_live
            if extra:
                more, at = multipliers[at : at + extra], at + extra
                base, own = np.append(base, study.base[-extra:] * more), np.append(own, more)
            if base.min() < 0:
                raise InputError("An earlier step gives negative weights.")
            final = link.refitted(base, own).weights
            weights = study.spread(final)
    except Error as error:
        return error
    return final, base
