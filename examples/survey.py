"""A stratified cluster survey, from design weights to final weights, estimates and replicate weights.

The population is simulated, so each estimate can be set beside the truth. The young and the less educated
respond less often and earn less, so the respondents' mean income is too high.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import balweights as bw

DISTRICTS = {"north": 150, "south": 100, "east": 90, "west": 60}
RESIDENTS = 250  # in each district
SAMPLED_DISTRICTS = 12  # in each region
SAMPLED_RESIDENTS = 50  # in each sampled district
LARGEST_WEIGHT = 130


@dataclass(frozen=True)
class Survey:
    population: pd.DataFrame
    sample: pd.DataFrame
    fit: bw.Fit
    replicates: bw.Replicates


def make_population(random: np.random.Generator) -> pd.DataFrame:
    regions = np.repeat(list(DISTRICTS), list(DISTRICTS.values()))
    district = np.repeat(np.arange(len(regions)), RESIDENTS)
    n = len(district)
    age = random.choice(["18-34", "35-54", "55+"], n, p=[0.3, 0.36, 0.34])
    sex = random.choice(["F", "M"], n, p=[0.52, 0.48])
    degree = random.random(n) < 0.35
    income = 30 + 12 * (age != "18-34") + 18 * degree + 4 * (sex == "M")
    income = income + random.normal(0, 1.5, len(regions))[district] + random.normal(0, 8, n)
    columns = {"region": regions[district], "district": district, "age": age, "sex": sex}
    return pd.DataFrame(columns | {"degree": degree, "income": income})


def draw_sample(population: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Districts within regions, then residents within districts. Nonrespondents' income is missing."""
    districts = population[["region", "district"]].drop_duplicates()
    chosen = districts.groupby("region").sample(SAMPLED_DISTRICTS, random_state=random)["district"]
    reached = population[population["district"].isin(chosen)]
    sample = reached.groupby("district").sample(SAMPLED_RESIDENTS, random_state=random)
    chance = SAMPLED_DISTRICTS / sample["region"].map(DISTRICTS) * SAMPLED_RESIDENTS / RESIDENTS
    responds = expit(0.6 - 1.1 * (sample["age"] == "18-34") + 0.9 * sample["degree"])
    responded = random.random(len(sample)) < responds
    return sample.assign(design_weight=1 / chance, income=sample["income"].where(responded))


def run(seed: int = 2) -> Survey:
    random = np.random.default_rng(seed)
    population = make_population(random)
    sample = draw_sample(population, random)

    # Step 1: the respondents stand for the whole sample, on what is known about everyone in it.
    study = bw.nonresponse(
        sample,
        "region + age + degree",
        observed="income",
        base_weights="design_weight",
        strata="region",
        clusters="district",
    )
    adjusted = bw.weigh(study, bw.InformationProjection())

    # Step 2: rake to the census. The cap is part of the problem, so it and the margins both hold.
    census = {name: population[name].value_counts() for name in ("region", "age", "sex")}
    capped = bw.Raking(bounds=bw.Bounds(upper=LARGEST_WEIGHT, relative_to="absolute"))
    fit = bw.weigh(bw.population(sample, margins=census, base_weights=adjusted), capped)

    # Each replicate leaves out a district and repeats both steps.
    return Survey(population, sample, fit, fit.replicates("jackknife"))


def main() -> None:
    survey = run()
    fit, replicates = survey.fit, survey.replicates
    print(fit, end="\n\n")
    print(fit.factors[fit.weights > 0].describe().loc[["min", "mean", "max"]].round(3), end="\n\n")
    print(f"Mean income in the population  {survey.population['income'].mean():.2f}")
    print(f"among respondents, unweighted  {survey.sample['income'].mean():.2f}", end="\n\n")
    print(fit.mean("income"), fit.mean("income", variance=replicates), sep="\n")
    print(fit.mean("income", by="region"), replicates, sep="\n\n")


if __name__ == "__main__":
    main()
