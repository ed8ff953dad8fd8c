"""Turn a skewed sample into one that stands for its population."""

import lazy_loader

from balweights.stored.format_1 import supply_retired_names

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
supply_retired_names()
