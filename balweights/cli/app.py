"""The commands and their help. Their work is imported only once the arguments have been read."""

from types import ModuleType
from typing import Annotated

import typer

from balweights import __version__
from balweights.cli import terminal
from balweights.cli.options import (
    CurveOptions,
    Json,
    Outcome,
    Outcomes,
    SchemeOptions,
    StudyOptions,
    VarianceOptions,
    WeightOptions,
    Word,
    grouped,
    output,
)

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _commands() -> ModuleType:
    terminal.status("Starting ...")
    from balweights.cli import commands

    return commands


def _version(asked: bool) -> None:
    if asked:
        print(f"balweights {__version__}")
        raise typer.Exit


@app.callback()
def balweights(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Turn a skewed sample into one that stands for its population.

    \b
    Try it on the bundled data:
      balweights weigh nhefs --formula "age + sex + wt71" --observed wt82_71

    Exit status: 0 done, 2 bad input, 3 infeasible, 4 the solver failed.
    """


@app.command()
@grouped
def weigh(
    study: StudyOptions,
    scheme: SchemeOptions,
    variance: VarianceOptions,
    files: WeightOptions,
    outcome: Outcomes = None,
    json: Json = False,
) -> None:
    """Find weights, and show their balance, shadow prices and effective size.

    \b
    Adjust for nonresponse, and write the weights:
      balweights weigh nhefs --formula "age + sex + C(education)" \\
        --observed wt82_71 --delta 0.005 --out weighted.csv

    \b
    Rake to census margins, within bounds:
      balweights weigh survey.csv --margins census.csv --scheme raking \\
        --bounds 0.3 3 --out weighted.csv

    \b
    Estimate the effect of a treatment:
      balweights weigh nhefs --formula "age + sex + wt71" --treated qsmk \\
        --base-weights responded --outcome wt82_71

    --responded or --observed together with --margins or --reference does the one and then the other.
    """
    _commands().weigh(study, scheme, variance, files, outcome or [], json)


@app.command()
@grouped
def tradeoff(
    study: StudyOptions,
    scheme: SchemeOptions,
    curve: CurveOptions,
    files: WeightOptions,
    outcome: Outcome = None,
    json: Json = False,
) -> None:
    """Trace what tighter balance costs in effective sample size.

    \b
    Explore the whole curve in a browser:
      balweights tradeoff nhefs --formula "age + sex + wt71" --treated qsmk \\
        --report curve.html

    \b
    Write the best-balanced weights that keep an effective size of 1,150:
      balweights tradeoff nhefs --formula "age + sex + wt71" --treated qsmk \\
        --ess 1150 --out weighted.csv

    --ess or --delta chooses a point. With neither, --out writes the curve's table in place of weights.
    """
    _commands().tradeoff(study, scheme, curve, files, outcome, json)


@app.command()
@grouped
def compare(
    study: StudyOptions,
    schemes: SchemeOptions,
    outcome: Outcome = None,
    out: Annotated[Word, output("FILE", "Write the table.")] = None,
    json: Json = False,
) -> None:
    """Set several schemes side by side.

    \b
    The usual schemes that suit the study:
      balweights compare nhefs --formula "age + sex + wt71" --treated qsmk

    \b
    Those that you name, with --delta for each that has one:
      balweights compare nhefs --formula "age + sex + wt71" --treated qsmk \\
        --scheme sbw,entropy,cbps --delta 0.02
    """
    _commands().compare(study, schemes, outcome, out, json)
