"""Objectives, losses and constraints, and the cvxpy problems that they pose."""
