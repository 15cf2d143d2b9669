"""Solvers for the small equations inside a step."""
