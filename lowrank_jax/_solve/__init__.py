"""The time loop, its derivative, and the `solve` that fronts them."""
