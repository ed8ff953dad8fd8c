"""A simulated household survey, from the sampled addresses to their persons' answers."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

REGIONS = ("north", "east", "south", "west")
DISTRICTS, SAMPLED, ADDRESSES = 1_000, 25, 20  # districts in a region, those that are drawn, and addresses in each


@cache
def _population() -> tuple[pd.DataFrame, pd.DataFrame]:
    random, count = np.random.default_rng(0), len(REGIONS) * DISTRICTS
    district = np.repeat(np.arange(count), ADDRESSES)
    urban, wealth = (random.random(count) < 0.6)[district], random.normal(size=count).round(2)[district]
    occupied = random.random(len(district)) < np.where(urban, 0.92, 0.8)
    columns = {"region": np.repeat(REGIONS, DISTRICTS * ADDRESSES), "district": district, "urban": urban}
    addresses = pd.DataFrame({"address": np.arange(len(district)), **columns, "wealth": wealth, "occupied": occupied})

    owns, luck = random.logistic(size=len(district)) < 0.8 + wealth - urban, random.normal(size=len(district))
    home = np.repeat(addresses["address"].to_numpy(), occupied * (1 + random.binomial(3, 0.25 + 0.1 * owns)))
    age = np.digitize(random.logistic(size=len(home)) + owns[home], [-0.2, 1.3])
    income = 30 + 8 * (age > 0) + (5 * wealth + 4 * urban + 6 * owns + 5 * luck)[home] + random.normal(0, 8, len(home))
    persons = {
        "address": home,
        "tenure": np.where(owns, "owns", "rents")[home],
        "sex": random.choice(["F", "M"], len(home), p=[0.52, 0.48]),
        "age": np.array(["18-34", "35-54", "55+"])[age],
        "income": income.round(1),
        "health": np.where(random.logistic(size=len(home)) < 0.03 * income - 0.6 * age, "good", "poor"),
    }
    return addresses.assign(owns=owns), pd.DataFrame(persons)


def household_survey(*, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """2,000 addresses in 100 districts of four regions, and the persons of the households that responded.

    An address is `occupied` if it is eligible, and that is missing where it was never found out. Poorer districts and
    tenants respond less often. One person in ten does not give their `income`. The persons' `attrs` have the
    population's `margins`, its `household_margins`, and its mean `income`.
    """
    random, (everywhere, everyone) = np.random.default_rng(seed), _population()
    drawn = [random.choice(DISTRICTS, SAMPLED, replace=False) + DISTRICTS * number for number in range(len(REGIONS))]
    addresses = everywhere[everywhere["district"].isin(np.concatenate(drawn))].reset_index(drop=True)
    found = random.random(len(addresses)) < expit(2.4 - 0.7 * addresses["urban"])
    willing = random.random(len(addresses)) < expit(0.4 + 0.5 * addresses["wealth"] + 0.6 * addresses.pop("owns"))
    addresses = addresses.assign(
        responded=found & addresses["occupied"] & willing,
        occupied=addresses["occupied"].astype("boolean").where(found),
        design_weight=DISTRICTS / SAMPLED,
    )
    persons = everyone[everyone["address"].isin(addresses["address"][addresses["responded"]])].reset_index(drop=True)
    persons["income"] = persons["income"].where(random.random(len(persons)) > 0.1)
    persons.attrs = deepcopy(_truth())
    return addresses, persons


@cache
def _truth() -> dict[str, object]:
    everyone = _population()[1]
    homes = everyone.drop_duplicates("address")
    return {
        "margins": {name: everyone[name].value_counts().sort_index().to_dict() for name in ("sex", "age")},
        "household_margins": {"tenure": homes["tenure"].value_counts().sort_index().to_dict()},
        "income": float(everyone["income"].mean()),
    }
