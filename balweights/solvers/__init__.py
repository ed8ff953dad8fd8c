"""Solving a program, certifying the answer, and explaining a failure."""
