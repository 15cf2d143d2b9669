"""Operators, lazy expressions, and the public states that take part in them."""
