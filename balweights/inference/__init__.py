"""Estimators, linearisation and replicates."""
