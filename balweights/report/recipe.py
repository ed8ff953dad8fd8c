"""The Python and the command that give a fit."""

import json
import math
import shlex
from dataclasses import is_dataclass
from numbers import Real
from typing import Any

from balweights.schemes.design import Design, ProgramScheme
from balweights.schemes.entropy import Entropy
from balweights.schemes.names import SHORT_NAMES
from balweights.schemes.scheme import changed
from balweights.schemes.step import Step

SCHEMES = {kind: short for short, kind in SHORT_NAMES.items()}
SCHEME_OPTIONS = {"delta": "delta", "lasso": "delta", "ridge": "ridge", "alpha": "alpha", "trim": "trim"}
COLUMNS = ("observed", "responded", "treated", "base_weights", "strata", "clusters", "fpc", "reference_weights")
SETTINGS = ("estimand", "focal", "size", "scale", "missing")
FILES = {"margins": "MARGINS", "reference": "REFERENCE"}


class NoCommand(Exception):
    """What the command line has no way to say."""


def python(step: Step, outcome: Any = None, on_curve: str | None = None) -> str:
    """Code that gives the fit from `data`. What is not a name or a number is left as a variable.

    A scripted scheme cannot be spelt out. `on_curve`, such as `delta=0.1`, then finds it on its curve.
    """
    if on_curve and not _spelt_out(step.scheme):
        lines = [f"fit = curve.at({on_curve})"]
    else:
        lines = [line for link in step.chain for line in _lines(link, step)]
    if outcome is not None:
        given = literal(outcome) if isinstance(outcome, str | int) else "outcome"
        lines.append(f"fit.{'effect' if step.study.arms else 'mean'}({given})")
    return "\n".join(lines)


def _lines(step: Step, last: Step) -> list[str]:
    number = len(step.chain)
    suffix = "" if step is last else f"_{number}"
    arguments = ["data"]
    for name, value in step.study.arguments.items():
        text = name + suffix if value is ... else literal(value)
        if name == "base_weights" and step.study.previous is not None:
            text = f"fit_{number - 1}"
        arguments.append(text if name == "formula" else f"{name}={text}")
    weighing = ["study", literal(step.scheme) if _spelt_out(step.scheme) else f"design{suffix}"]
    if step.solver.name != "auto":
        weighing.append(f"solver={literal(step.solver.name)}")
    if step.solver.options:
        weighing.append(f"solver_options={literal(dict(step.solver.options))}")
    return [f"study = bw.{step.study.kind}({', '.join(arguments)})", f"fit{suffix} = bw.weigh({', '.join(weighing)})"]


def _spelt_out(scheme: Any) -> bool:
    return type(scheme).__name__ in SCHEMES and type(scheme).__module__.startswith("balweights.")


def literal(value: Any) -> str:
    """A value as Python, with nothing rounded."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False) if value.isprintable() else repr(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return _number(value) if math.isfinite(value) else f'float("{value}")'
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(key)}: {literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return ("({})" if isinstance(value, tuple) and value[1:] else "[{}]").format(", ".join(map(literal, value)))
    if is_dataclass(value):
        arguments = ", ".join(f"{name}={literal(item)}" for name, item in changed(value).items())
        return f"bw.{type(value).__name__}({arguments})"
    return repr(value)


def _number(value: Any) -> str:
    return repr(float(value)).removesuffix(".0")


def command(step: Step, outcome: Any = None) -> str:
    """The command that gives the fit, with capitals in place of files.

    Raises:
        NoCommand: With the reason, if there is none.
    """
    words = ["balweights", "weigh", "DATA"]
    arguments, options = _chained(step) if step.study.previous else (step.study.arguments, _scheme_options(step.scheme))
    for name, value in arguments.items():
        words += [f"--{name.replace('_', '-')}", _study_option(name, value)]
    words += options
    if step.solver.options:
        raise NoCommand("it has no option for the solver's settings")
    if step.solver.name != "auto":
        words += ["--solver", step.solver.name]
    if isinstance(outcome, str):
        words += ["--outcome", outcome]
    return shlex.join(words)


def _chained(step: Step) -> tuple[dict[str, Any], list[str]]:
    """The study's arguments and the scheme's options for a chain, whose two steps have to share them."""
    first = step.chain[0]
    if [link.study.kind for link in step.chain] != ["nonresponse", "population"]:
        raise NoCommand("it chains only a response step and then a population step")
    earlier, later = first.study.arguments, dict(step.study.arguments)
    del later["base_weights"]
    shared = all(earlier.get(name) == later.get(name) for name in ("scale", "missing"))
    if not shared or later.get("formula", earlier["formula"]) != earlier["formula"] or first.solver != step.solver:
        raise NoCommand("it gives both steps the same formula and settings")
    options = _scheme_options(first.scheme)
    # Where a propensity model cannot weight to margins, the command rakes.
    modelled = not isinstance(first.scheme, ProgramScheme) and first.scheme.objection(step.study)
    if modelled and isinstance(step.scheme, Entropy):
        options += _scheme_options(step.scheme)[2:]
    elif options != _scheme_options(step.scheme):
        raise NoCommand("it gives both steps the same scheme and δ")
    return earlier | later, options


def _study_option(name: str, value: Any) -> str:
    if name in FILES:
        return FILES[name]
    if name == "formula" and isinstance(value, list) and not any("`" in column for column in value):
        return " + ".join(column if column.isidentifier() else f"`{column}`" for column in value)
    if name in SETTINGS and value is not ...:
        return _number(value) if isinstance(value, float) else str(value)
    if name in ("formula", *COLUMNS):
        if isinstance(value, str):
            return value
        raise NoCommand(f"it takes {name} only as {'text' if name == 'formula' else 'the name of one column'}")
    raise NoCommand(f"it has no option for {name}")


def _scheme_options(scheme: Any) -> list[str]:
    if not _spelt_out(scheme):
        raise NoCommand(f"it cannot take a scripted {'design' if isinstance(scheme, Design) else 'scheme'}")
    words = ["--scheme", SCHEMES[type(scheme).__name__]]
    for name, value in changed(scheme).items():
        if name == "bounds":
            (bounds,) = scheme.limits
            if bounds.relative_to != "rescaled":
                raise NoCommand("it takes bounds only on the ratio to the rescaled base weights")
            words += ["--bounds", _number(bounds.lower), _number(bounds.upper)]
        elif name not in SCHEME_OPTIONS:
            raise NoCommand(f"it has no option for {name}")
        elif isinstance(value, Real):
            words += [f"--{SCHEME_OPTIONS[name]}", _number(value)]
        else:
            by_term = SCHEME_OPTIONS[name] == "delta"
            raise NoCommand("it takes one δ for all terms" if by_term else f"it takes one number for {name}")
    return words
