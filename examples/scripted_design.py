"""A design with constraints of its own, what each costs, and what happens when one asks too much."""

import balweights as bw

TERMS = "age + sex + race + C(education) + smokeintensity + wt71"


def design(quitters: float) -> bw.Design:
    """Near the base weights, balanced, bounded, and with at least this much weight on the quitters."""

    return bw.Design(
        bw.objectives.ChiSquare(),
        bw.Balance(delta=0.02),
        bw.Balance("sex:C(education)", delta=0.005, name="cells"),
        bw.Bounds(0.5, 2),
        bw.Constraint("quitters", lambda g: g.sum("qsmk") >= quitters),
    )


def weigh(quitters: float) -> bw.Fit:
    return bw.weigh(bw.nonresponse(bw.datasets.nhefs(), TERMS, observed="wt82_71"), design(quitters))


def main() -> None:
    fit = weigh(428)  # the number who quit, nonrespondents included
    print(fit, end="\n\n")
    print(f"Shadow price of a quitter  {fit.prices.at['quitters', 'shadow_price']:.3e}")
    print(
        f"The same, by refitting     {(weigh(428.1).objective - weigh(427.9).objective) / 0.2:.3e}",
        end="\n\n",
    )
    try:
        weigh(900)
    except bw.InfeasibleError as error:
        print(error)
        print("Conflicts:", error.conflicts)


if __name__ == "__main__":
    main()
