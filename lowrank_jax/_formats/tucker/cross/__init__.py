"""Factors from samples of a function, by cross approximation."""
