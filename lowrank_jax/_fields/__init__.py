"""Ways to state a problem, and its projections on a pair of bases."""
