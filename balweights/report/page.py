"""One self-contained HTML page about a fit or a curve. It holds summaries, and never rows."""

import base64
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from balweights import __version__
from balweights.data.files.atomic import atomic
from balweights.errors import InputError
from balweights.inference import headline
from balweights.model.constraints import Rule
from balweights.report import charts, recipe, sentences
from balweights.report.sentences import number
from balweights.schemes.design import Design
from balweights.schemes.scheme import Scheme

if TYPE_CHECKING:
    from balweights.verbs.fit import Fit
    from balweights.verbs.tradeoff import Curve

FIGURES = {
    "ess": "Effective sample size",
    "cv": "CV of the weights",
    "max_imbalance": "Largest imbalance",
    "max_weight": "Largest weight",
}


def write_fit(fit: "Fit", path: str | PathLike[str], outcome: Any, options: Mapping[str, Any]) -> Path:
    """Write the report on one fit."""
    headline.check_options(outcome, options)
    row = {name: getattr(fit, name) for name in FIGURES}
    row |= {} if outcome is None else headline.columns(fit._headline(outcome, **options))
    return _write(path, fit, [_point(fit, row, outcome, options)], outcome, title="Weighting report")


def write_curve(curve: "Curve", path: str | PathLike[str], opening: float | None) -> Path:
    """Write the explorer, whose slider moves through the curve's feasible points."""
    axis, table = curve._axis, curve.table
    rows, points, fit = table.set_index(axis.name), [], None
    for value, fit in curve._fits():
        point = _point(
            fit,
            rows.loc[value].to_dict(),
            curve._trace.outcome,
            curve._trace.options,
            f"{axis.name}={recipe.literal(value)}",
        )
        point["text"]["value"] = _short(value)
        points.append(point | {"value": value})
    if fit is None:
        raise InputError(
            "There are no weights at any point of this curve, so there is nothing to report. Leave out the "
            "values, and the curve will find those that work."
        )
    along = {
        "name": axis.name,
        "opening": next((j for j, point in enumerate(points) if point["value"] == opening), 0),
        "label": axis.label,
        "title": axis.title,
        "log": charts.log_threshold(table[axis.name]),
        "failed": table.loc[~table["feasible"], axis.name].tolist(),
        "ends": ("steadier weights", "freer weights")
        if axis.name == "cap"
        else ("tighter balance", "steadier weights"),
    }
    overview = list(_overview(table, axis.label))
    return _write(path, fit, points, curve._trace.outcome, title="What balance costs", axis=along, overview=overview)


def _scheme(scheme: Scheme) -> str:
    """A design's own constraints are only named, because their arguments can be columns of the data."""
    if not isinstance(scheme, Design):
        return scheme.label
    parts = [part.name if isinstance(part, Rule) else recipe.literal(part) for part in scheme.constraints]
    return f"Design({', '.join([repr(scheme.objective), *(part.removeprefix('bw.') for part in parts)])})"


def _short(value: float) -> str:
    return f"{value:.4g}"


def _overview(table: pd.DataFrame, label: str) -> Iterable[str]:
    """Sentences on the whole curve."""
    x, feasible = table.columns[0], table[table["feasible"]]
    moved = "δ" if label == "δ" else f"the {label}"
    if len(failed := table.loc[~table["feasible"], x]):
        where = ", ".join(map(_short, failed)) if len(failed) < 5 else f"{len(failed)} of the values tried"
        yield f"No weights were found with {moved} at {where}."
    if len(feasible) < 2:
        return
    first, last = feasible.iloc[0], feasible.iloc[-1]
    yield (
        f"As {moved} goes from {_short(first[x])} to {_short(last[x])}, the effective "
        f"sample size goes from {number(first['ess'])} to {number(last['ess'])}."
    )
    for name, suffix in headline.contrasts(table).items():
        estimates, se = feasible["estimate" + suffix], feasible["se" + suffix].median()
        span = f", a span of {(estimates.max() - estimates.min()) / se:.1f} standard errors" if se > 1e-12 else ""
        yield (
            f"The estimate{f' of {name}' * bool(name)} lies between {number(estimates.min())} and "
            f"{number(estimates.max())}{span}."
        )


def _point(
    fit: "Fit", row: Mapping[str, Any], outcome: Any, options: Mapping[str, Any], on_curve: str | None = None
) -> dict[str, Any]:
    """All that the page shows of one fit. Each `text` goes into the elements that have its `data-text`."""
    balance, groups = fit.balance, fit.groups
    rows, top = int(groups["rows"].sum()), groups.loc[groups["max_weight"].idxmax()]
    heaviest, whose = (top["max_weight"] * top["rows"] / top["total"], "its arm's" if len(groups) > 1 else "the")
    text = {name: number(round(row[name], 7) if name in ("cv", "max_imbalance") else row[name]) for name in FIGURES}
    text |= {
        "ess_note": f"{row['ess'] / rows:.1%} of {rows:,} rows",
        "cv_note": f"design effect {fit.design_effect:,.2f}",
        "max_imbalance_note": charts.unit(fit.study),
        "max_weight_note": f"{number(heaviest, 3)} times {whose} mean",
        "cost": sentences.cost(fit),
        "scheme": _scheme(fit.scheme),
        "certificate": f"Solved by {fit.solver}, and checked against the data: {fit.certificate}.",
        **recipe.texts(fit, outcome, options, on_curve),
    }
    estimates = []
    for j, suffix in enumerate(headline.contrasts(row).values()):
        value, lower, upper = (row[name + suffix] for name in ("estimate", "lower", "upper"))
        text |= {f"estimate{j}": number(value), f"estimate{j}_note": f"{number(lower)} to {number(upper)}"}
        estimates.append([value, lower, upper])
    return {
        "text": text,
        "row": row,
        "cv": row["cv"],
        "estimates": estimates,
        "look": sentences.second_look(fit),
        "prices": fit.prices["shadow_price"],
        "histogram": charts.Histogram.of(fit),
        "after": balance["after"],
        "imbalance": balance["imbalance"].round(9),
        "delta": balance["delta"],
    }


def _data(fit: "Fit", points: list[dict[str, Any]]) -> dict[str, Any]:
    """What the charts draw. Terms, prices and bins are in one order at every point, so that rows stay put."""
    balance = fit.balance
    order = charts.worst_first(balance["imbalance_before"], *(point["imbalance"] for point in points))
    prices = charts.dearest_first(pd.DataFrame([point["prices"] for point in points]).fillna(0))
    histograms = charts.aligned([point["histogram"] for point in points])
    return {
        "rows": int(fit.groups["rows"].sum()),
        "unit": charts.unit(fit.study),
        "groups": list(fit.groups.index),
        "edges": histograms[0].edges.tolist(),
        "long_tailed": max((point["histogram"] for point in points), key=lambda h: h.width).long_tailed,
        "variables": list(prices.columns),
        "terms": list(balance.index[order]),
        **{name: _floats(balance[name].iloc[order]) for name in ("target", "before", "imbalance_before")},
        "points": [
            {name: point.get(name) for name in ("value", "text", "look", "cv")}
            | {name: _floats(point[name].iloc[order]) for name in ("after", "imbalance", "delta")}
            | {
                "estimates": [_floats(estimate) for estimate in point["estimates"]],
                "prices": _floats(price),
                "counts": histogram.counts.to_numpy().T.tolist(),
            }
            for point, price, histogram in zip(points, prices.to_numpy(), histograms, strict=True)
        ],
    }


def _floats(values: Iterable[float]) -> list[float | None]:
    """JSON has no infinity, so None stands for it."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]


def _write(path: str | PathLike[str], fit: "Fit", points: list[dict[str, Any]], outcome: Any, **more: Any) -> Path:
    contrasts = list(headline.contrasts(points[0]["row"]))
    estimate = charts.outcome_title(fit.study, outcome)
    figures = FIGURES | {
        f"estimate{j}": f"{estimate}: {name}" if name else estimate for j, name in enumerate(contrasts)
    }
    data = _data(fit, points) | {"axis": more.get("axis"), "contrasts": contrasts}
    script = "\n".join(map(_asset, ("svg.js", "charts.js", "page.js")))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    html = environment.from_string(_asset("page.html")).render(
        **more,
        what=sentences.what(fit._step),
        scheme=type(fit.scheme).__name__,
        figures=figures,
        estimate=estimate,
        data=data,
        # With no "<" in it, no name can end the script element.
        json=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=_asset("page.css"),
        version=__version__,
    )
    with atomic(path) as temporary:
        temporary.write_text(html, encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path).expanduser()


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath("assets", name).read_text(encoding="utf-8")
