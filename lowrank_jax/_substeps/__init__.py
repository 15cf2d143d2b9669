"""Solvers for the small equations inside a step, such as those for K and for the core.

There are three families. `substep.py` runs diffrax's solvers, with `explicit.py`, `implicit.py`
and `controlled.py`. `exponential.py` treats a stiff linear part exactly, by `doubling.py` or
`rational.py`. `krylov.py`, and on trains and trees `series.py`, solve an affine equation exactly.
"""
