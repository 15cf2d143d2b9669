"""Derivatives of trains and trees."""
