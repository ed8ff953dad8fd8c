"""What imbalances and bounds are measured in, in words."""

from typing import NamedTuple


class Unit(NamedTuple):
    short: str
    long: str


UNITS = {
    "target": Unit("standard deviations", "standard deviations of the target"),
    "sample": Unit("standard deviations", "standard deviations of the sample"),
    "raw": Unit("raw units", "each term's own units"),
    "relative": Unit("relative errors", "shares of each term's target"),
}
BOUNDS = {
    "rescaled": "times the rescaled base weight",
    "base": "times the base weight",
    "absolute": "in the weights' own units",
}
