"""The integrators on tensor trains and trees."""
