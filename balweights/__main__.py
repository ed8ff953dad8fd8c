"""`python -m balweights` is the `balweights` command."""

import sys

from balweights.cli import main

if __name__ == "__main__":
    sys.exit(main())
