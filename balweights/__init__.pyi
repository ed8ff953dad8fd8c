from . import datasets as datasets
from .errors import Error as Error
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import SolverError as SolverError
from .errors import WeightingWarning as WeightingWarning

__version__: str
