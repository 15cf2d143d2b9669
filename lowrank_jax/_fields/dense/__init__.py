"""Interpret the graph of a function of dense arrays on factored values.

`values.py` has what stands for an array that `settings.py` counts as large, and `interpreter.py`
the walk over the graph. `rules.py` maps JAX's primitives to `arithmetic.py`, `masks.py`,
`indices.py` and `linear.py`. A rule must give the dense value to rounding, or raise
`NotSeparable`. `blocks.py` and `formulas.py` then evaluate the operation as it was written.
"""
