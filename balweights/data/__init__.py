"""Files and frames in and out; formulas and margins to terms."""
