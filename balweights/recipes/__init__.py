"""What was asked for, as a record that can be saved and run on the next wave.

A record is a dictionary with the form of the TOML file. `keys` says what it may hold, and `values` of which types.
`running` does what it says, `recording` makes one from a fit, `paths` finds its files and `text` writes it.
"""

from balweights.recipes.recipe import Recipe

__all__ = ["Recipe"]
