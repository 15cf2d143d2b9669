"""Run the trace of a function of dense arrays on factored values.

`values.py` has the values, `interpreter.py` the walk over the trace, and the other
modules one rule for each of JAX's primitives.
"""
