"""Run the trace of a function of dense arrays on factored values.

`values.py` has the values and `interpreter.py` the walk over the trace. `rules.py` maps JAX's
primitives to `arithmetic.py`, `masks.py`, `indices.py` and `linear.py`. A rule must give the
dense value to rounding, or raise `NotSeparable`; `blocks.py` and `formulas.py` then evaluate
the operation as it was written.
"""
