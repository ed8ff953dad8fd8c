"""Size limits that turn a runaway job into a quick refusal. An environment variable raises each."""

import os
from dataclasses import dataclass

from balweights.errors import InputError


@dataclass(frozen=True)
class Limit:
    variable: str
    default: int

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable)
        try:
            return self.default if text is None else int(float(text))
        except (ValueError, OverflowError):
            raise InputError(f"{self.variable} must be a number, not {text!r}.") from None

    def check(self, size: float, what: str, advice: str) -> None:
        """Refuse `size` if it is over the limit. `what` says what is so large, with `{}` for the size."""
        if size > self.value:
            raise InputError(
                f"{what.replace('{}', f'{int(size):,}', 1)}, over the limit of {self.value:,}. {advice}, "
                f"or raise the limit with the environment variable {self.variable}."
            )


TERMS = Limit("BALWEIGHTS_MAX_TERMS", 10_000)
EXPANSION = Limit("BALWEIGHTS_MAX_EXPANSION", 5_000)
CELLS = Limit("BALWEIGHTS_MAX_CELLS", 1_000_000_000)
ESTIMATES = Limit("BALWEIGHTS_MAX_ESTIMATES", 10_000)
REPLICATES = Limit("BALWEIGHTS_MAX_REPLICATES", 100_000)
CONIC_ROWS = Limit("BALWEIGHTS_MAX_CONIC_ROWS", 200_000)
UNPACKED_BYTES = Limit("BALWEIGHTS_MAX_WORKBOOK_BYTES", 1_000_000_000)
