"""The factors that stand for a matrix or tensor, and how to make them."""
