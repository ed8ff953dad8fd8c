"""The weighting methods, one a file."""
