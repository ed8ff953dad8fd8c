"""The simulation designs of the papers behind the schemes."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from balweights.errors import InputError, choose

# Each outcome's regression on the columns of u, less 210, and that regression's mean.
KANG_SCHAFER = {
    "linear1": (lambda u: u @ [27.4, 13.7, 13.7, 13.7], 0.0),
    "linear2": (lambda u: u @ [13.7, 27.4, 27.4, 27.4], 0.0),
    "quadratic1": (lambda u: 27.4 * (np.maximum(u, 0) ** 2).sum(axis=1), 27.4 * 2),
    "quadratic2": (lambda u: 27.4 * (np.minimum(u, 0) ** 2).sum(axis=1), 27.4 * 2),
    "exponential1": (lambda u: 27.4 * np.exp(u).sum(axis=1), 27.4 * 4 * math.exp(0.5)),
    "exponential2": (lambda u: 27.4 * np.exp(-u).sum(axis=1), 27.4 * 4 * math.exp(0.5)),
}

# Each outcome's regression on the rows of x, its mean, and its mean under RM2, which shifts x4.
WANG_KIM = {
    "OR1": (lambda x: 1 + x[0] + x[1] + x[2] + x[3], 9.0, 9.2),
    "OR2": (lambda x: 1 + (x[0] * x[1] + (x[2] * x[3]) ** 2) / 2, 15.5, 20.0),
    "OR3": (lambda x: 1 + x[0] + x[1] + x[2], 7.0, 7.0),
    "OR4": (lambda x: 1 + x[0] * (x[1] + x[2]) / 2, 5.0, 5.0),
}
WANG_KIM_LOG_ODDS = {
    "RM1": lambda x: 1 - x[0] + (x[1] + x[2]) / 2 - x[3] / 4,
    "RM2": lambda x: math.log(0.6 / 0.4),
    "RM3": lambda x: 1 - x[0] + (x[3] + x[4]) / 2 - x[9] / 4,
    "RM4": lambda x: -3.3 + (x[:4] ** 2).sum(axis=0) / 5,
}


def kang_schafer(
    n: int = 1000, *, seed: Any = None, response: str = "A", outcome: str = "linear1", effect: float | None = None
) -> pd.DataFrame:
    """Kang and Schafer's (2007) design, in which about half respond and nearly right models go badly wrong.

    The log odds of `responded` are linear in the standard normal `u1` to `u4`. A model on their transforms
    `x1` to `x4` is misspecified. `y` has standard normal noise, and is missing for nonrespondents. Its true
    mean is in `attrs["mean"]`.

    Args:
        n: The number of rows.
        seed: Anything that `numpy.random.default_rng` takes.
        response: `"A"` for the log odds −u1 + u2/2 − u3/4 − u4/10, or `"B"` for their negative.
        outcome: `"linear1"` is the original 210 + 27.4 u1 + 13.7 (u2 + u3 + u4). Katsumata (2024) adds
            `"linear2"` (mean 210), `"quadratic1"` and `"quadratic2"` (264.8), and `"exponential1"` and
            `"exponential2"` (390.70).
        effect: Makes it a study of a treatment. Those who would not respond are `treated`, which adds this
            much to their `y`, and nothing is missing. `attrs` then holds the `effect`, and the `mean` that
            `y` would have if nobody were treated.
    """
    sign = 1 if choose("`response`", response, ("A", "B")) == "A" else -1
    regression, mean = KANG_SCHAFER[choose("`outcome`", outcome, KANG_SCHAFER)]
    if effect is not None and (isinstance(effect, bool) or not (isinstance(effect, Real) and math.isfinite(effect))):
        raise InputError(f"`effect` must be a finite number, not {effect!r}.")
    rng = _generator(n, seed)
    u1, u2, u3, u4 = u = rng.normal(size=(4, n))
    x = [np.exp(u1 / 2), u2 / (1 + np.exp(u1)) + 10, (u1 * u3 / 25 + 0.6) ** 3, (u2 + u4 + 20) ** 2]
    responded = rng.random(n) < expit(sign * (-u1 + u2 / 2 - u3 / 4 - u4 / 10))
    y = 210 + regression(u.T) + rng.normal(size=n)
    columns = _numbered("u", u) | _numbered("x", x)
    if effect is None:
        return _survey(columns, responded, y, 210 + mean)
    frame = pd.DataFrame(columns | {"treated": (~responded).astype(int), "y": y + float(effect) * ~responded})
    frame.attrs.update(mean=210 + mean, effect=float(effect))
    return frame


def wang_kim(n: int = 1000, *, seed: Any = None, response: str = "RM1", outcome: str = "OR1") -> pd.DataFrame:
    """Wang and Kim's designs, on independent N(2, 1) covariates `x1`, `x2`, ...

    `y` has standard normal noise, and is missing unless the row `responded`, as about 60% do. Its true mean
    is in `attrs["mean"]`.

    Args:
        n: The number of rows.
        seed: Anything that `numpy.random.default_rng` takes.
        response: With four covariates, `"RM1"` is logistic in them, and under `"RM2"` x4 has the mean 3 among
            respondents and 1 among the others. With 100, `"RM3"` is logistic in four of them, and `"RM4"` in
            four of their squares.
        outcome: `"OR1"` (mean 9, or 9.2 under RM2) and `"OR3"` (7) are linear. `"OR2"` (15.5, or 20 under
            RM2) and `"OR4"` (5) hold products.
    """
    response = choose("`response`", response, WANG_KIM_LOG_ODDS)
    regression, mean, shifted_mean = WANG_KIM[choose("`outcome`", outcome, WANG_KIM)]
    rng = _generator(n, seed)
    x = rng.normal(2, 1, (4 if response in ("RM1", "RM2") else 100, n))
    responded = rng.random(n) < expit(WANG_KIM_LOG_ODDS[response](x))
    if response == "RM2":
        x[3] += np.where(responded, 1, -1)
        mean = shifted_mean
    return _survey(_numbered("x", x), responded, regression(x) + rng.normal(size=n), mean)


def vansteelandt(n: int = 200, *, seed: Any = None, experiment: int = 1) -> pd.DataFrame:
    """Vansteelandt, Carpenter and Kenward's (2010) designs, whose response probabilities come close to 0.

    `x` is standard normal. `y` has standard normal noise, and is missing unless the row `responded`, as about
    half do. Its true mean is in `attrs["mean"]`.

    Args:
        n: The number of rows.
        seed: Anything that `numpy.random.default_rng` takes.
        experiment: 1 for y = x² (mean 1) and log odds 3x; 2 for y = 1 − eˣ (mean 1 − √e) and log odds −3x.
    """
    if isinstance(experiment, bool) or not isinstance(experiment, Integral) or experiment not in (1, 2):
        raise InputError(f"`experiment` must be 1 or 2, not {experiment!r}.")
    rng = _generator(n, seed)
    x = rng.normal(size=n)
    slope, fitted, mean = (3, x**2, 1.0) if experiment == 1 else (-3, 1 - np.exp(x), 1 - math.exp(0.5))
    return _survey({"x": x}, rng.random(n) < expit(slope * x), fitted + rng.normal(size=n), mean)


def _generator(n: Any, seed: Any) -> np.random.Generator:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise InputError(f"`n` must be a positive whole number, not {n!r}.")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"`seed` must be a whole number of at least 0, or a NumPy Generator, not {seed!r}.") from None


def _numbered(letter: str, rows: Any) -> dict[str, np.ndarray]:
    return {f"{letter}{number}": row for number, row in enumerate(rows, 1)}


def _survey(columns: dict[str, np.ndarray], responded: np.ndarray, y: np.ndarray, mean: float) -> pd.DataFrame:
    frame = pd.DataFrame(columns | {"responded": responded.astype(int), "y": np.where(responded, y, np.nan)})
    frame.attrs["mean"] = mean
    return frame
