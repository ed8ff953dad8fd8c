"""Replicate weights, with every step of the weighting refitted in each."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from balweights.display import Displayed, progress
from balweights.errors import Error, InfeasibleError, InputError, choose, warn
from balweights.inference import plans
from balweights.inference.lineage import Lineage
from balweights.inference.plans import Plan
from balweights.inference.sandwich import refuse_lonely
from balweights.schemes.step import Step
from balweights.stored import Record, Stored
from balweights.studies.clusters import Clusters
from balweights.studies.replicate_weights import METHODS, ReplicateWeights, check_fay
from balweights.studies.sampling import Sampling

Multipliers = Callable[[int], list[np.ndarray]]  # a replicate's number to the multipliers of each sample's rows

WORTH_WORKERS = 8.0  # seconds of work that make up for starting other processes


@dataclass(frozen=True, eq=False, repr=False)
class Replicates(Displayed, Stored):
    """Replicate weights. A variance is `scale` · Σ `rscales` · (estimate − the estimates' mean)².

    Attributes:
        method: `"jackknife"`, `"bootstrap"`, `"brr"` or `"sdr"`.
        scale: The overall constant, as R's `svrepdesign` reads it.
        rscales: A constant for each replicate. Times `scale`, they are Stata's `multiplier`.
        df: The degrees of freedom.
        failed: How many replicates had no weights and were dropped.
        mse: Whether the full sample's estimate stands in for the estimates' mean.
    """

    _layout = "inferences:of_replicates"

    method: str
    scale: float
    rscales: np.ndarray
    df: int
    failed: int
    mse: bool
    _step: Step
    _numbers: np.ndarray
    _weights: np.ndarray  # replicates × units
    _base: Callable[[int], np.ndarray]  # gives the last step's base weights in a row of those
    _asked: Record = field(default_factory=dict)  # the arguments that make them again, if any do

    def _record(self) -> Record:
        shown = {name: getattr(self, name) for name in ("method", "scale", "rscales", "df", "failed", "mse")}
        bases = [self._base(row) for row in range(len(self))]
        return shown | {
            "step": self._step,
            "numbers": self._numbers,
            "weights": self._weights,
            "bases": bases,
            "asked": self._asked,
        }

    @classmethod
    def _restored(cls, record: Record) -> "Replicates":
        names = "method", "scale", "rscales", "df", "failed", "mse", "step", "numbers", "weights"
        return cls(*(record[name] for name in names), record["bases"].__getitem__, record.get("asked", {}))  # type: ignore[call-arg]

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
    check_fay(fay, method)
    step.study.require_memory("Replication")
    lineage, constants = Lineage(step), {"fay": fay or None, "scale": scale, "rscales": rscales}
    constants = {name: value for name, value in constants.items() if value is not None}
    plan, multipliers = _plan(lineage, method, n, seed, constants, choose("`lonely`", lonely, ("error", "center")))
    count, units = len(plan.rscales), len(step.study.base)
    plans.check_size(count, units)

    weights, bases = np.empty((count, units)), np.empty((count, units)) if len(lineage.feeds) > 1 else None
    kept, errors = list[int](), list[Error]()
    for number, result in enumerate(progress(_results(step, multipliers, count, jobs), count, "Replicates")):
        if isinstance(result, Error):
            errors.append(result)
            continue
        weights[len(kept)] = result[1]
        if bases is not None:
            bases[len(kept)] = result[0]
        kept.append(number)
    if errors:
        _report(errors, count, on_failure == "drop" and len(kept) > 1)
    # The replicates that are left stand in for those that failed.
    scale = float(plan.scale * plan.rscales.sum() / plan.rscales[kept].sum())
    df = min(plan.df, len(kept) - 1)

    def base(row: int) -> np.ndarray:
        return next(lineage.forward(multipliers(kept[row]))) if bases is None else bases[row]

    asked = {"method": method, "n": n, "seed": seed, **constants}
    asked |= {name: value for name, value in (("on_failure", on_failure), ("lonely", lonely)) if value != "error"}
    random = (method == "bootstrap" or (method == "jackknife" and n is not None)) and joint_design(lineage) is not None
    asked = {} if random and seed is None else {name: value for name, value in asked.items() if value is not None}
    return Replicates(
        method,
        scale,
        plan.rscales[kept],
        df,
        len(errors),
        plan.mse,
        step,
        np.array(kept),
        weights[: len(kept)],
        base,
        asked,
    )


def joint_design(lineage: Lineage) -> Clusters | None:
    """The clusters of the samples that have no replicate weights of their own."""
    designs = [each.units for each in lineage.samples if each.replicate_weights is None]
    return reduce(Clusters.beside, designs) if designs else None


def _plan(
    lineage: Lineage, method: str, n: int | None, seed: int | None, constants: dict[str, Any], lonely: str
) -> tuple[Plan, Multipliers]:
    """The arguments are about the data's own sample. A reference's replicate weights are used as they were declared."""
    samples, design = lineage.samples, joint_design(lineage)
    filed = [each for each in samples if each.replicate_weights is not None]
    made = [
        plans.on_file(each, _declared(each, method, n, constants) if each is samples[0] else each.declared)  # type: ignore[arg-type]
        for each in filed
    ]
    sizes = [len(each.units.of_row) for each in filed]
    if design is not None:
        refuse_lonely(design, lonely)
        if samples[0] in filed:
            made.append(plans.jackknife(design, plans.few_groups(design), seed))
        else:
            own = _from_design(design, method, n, seed, constants)
            # A reference's rows add to the replicates, but not to what is known of the data's own variance.
            designed = [each for each in samples if each not in filed]
            known = [each for each in designed if each is samples[0] or each.clusters is not None]
            made.append(replace(own, df=min(own.df, *(each.df for each in known))))
        sizes.append(len(design.of_row))
    plan = plans.in_turn(made, sizes)
    order = sorted(range(len(samples)), key=lambda number: samples[number] not in filed)
    return plan, partial(_by_sample, plan, samples, order)


def _from_design(design: Clusters, method: str, n: int | None, seed: int | None, constants: dict[str, Any]) -> Plan:
    if "scale" in constants or "rscales" in constants:
        raise InputError("`scale` and `rscales` are for a study with `replicate_weights`. Here the design fixes them.")
    if method == "sdr":
        raise InputError('"sdr" is for a study with `replicate_weights`. Use "jackknife", "bootstrap" or "brr".')
    if method == "brr":
        return plans.brr(design, n, constants.get("fay", 0))
    return (plans.jackknife if method == "jackknife" else plans.bootstrap)(design, n, seed)


def _declared(sampling: Sampling, method: str, n: int | None, constants: dict[str, Any]) -> ReplicateWeights:
    """How the sample's replicate weights were made, by its own declaration and these arguments."""
    declared, columns = sampling.declared, sampling.replicate_weights
    assert columns is not None
    if n not in (None, columns.shape[1]):
        raise InputError(f"The study has {columns.shape[1]} `replicate_weights`, so `n` must match that.")
    if declared is None:
        declared = replace(ReplicateWeights(None, method, scale=1.0 if "rscales" in constants else None), **constants)
    elif declared.method != method:
        raise InputError(f"The study's `replicate_weights` were declared as {declared.method!r}, not {method!r}.")
    elif constants:
        declared = replace(declared, **constants)
    if declared is not sampling.declared:
        sampling.review_replicates(declared)
    return declared


def _by_sample(plan: Plan, samples: list[Sampling], order: list[int], r: int) -> list[np.ndarray]:
    """A plan has the samples' drawn rows one after another, in this order."""
    ends = np.cumsum([len(samples[number].units.of_row) for number in order])
    pieces = dict(zip(order, np.split(plan.multipliers(r), ends[:-1]), strict=True))
    return [each.spread(pieces[number]) for number, each in enumerate(samples)]


def _report(errors: list[Error], count: int, drop: bool) -> None:
    found = f"{len(errors):,} of {count:,} replicates have no weights."
    if drop:
        warn(f"{found} They were dropped, so standard errors may be too small.")
        return
    kind, advice = type(errors[0]), 'To go on without them, pass on_failure="drop" to fit.replicates.'
    message = f"{found} The first: {errors[0]} {advice}"
    raise InfeasibleError(message, min_delta=np.nan) if kind is InfeasibleError else kind(message)


def _results(step: Step, multipliers: Multipliers, count: int, jobs: int | None) -> Iterator[Any]:
    """Each replicate's result in order. One thread works out each, so they do not depend on the cores."""
    from threadpoolctl import threadpool_limits

    lineage, done, started = Lineage(step), 0, time.perf_counter()
    with threadpool_limits(1):
        while done < count:
            yield _refit(lineage, multipliers(done))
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
            for batch in pool(joblib.delayed(_batch)(step, multipliers, numbers) for numbers in batches):
                yield from batch


def _batch(step: Step, multipliers: Multipliers, numbers: np.ndarray) -> list[Any]:
    lineage = Lineage(step)
    return [_refit(lineage, multipliers(number)) for number in numbers.tolist()]


def _refit(lineage: Lineage, multipliers: list[np.ndarray]) -> tuple[np.ndarray, ...] | Error:
    """The last step's base weights and weights in a replicate, or why there are none."""
    try:
        return tuple(lineage.forward(multipliers))
    except Error as error:
        return error
