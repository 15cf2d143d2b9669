"""Cross approximation: a low-rank tensor from a few entries of a function.

There is one algorithm, for a tree with the axes at its leaves. A matrix or Tucker tensor is the
tree of one level, and a train is the tree that takes in one axis at each level.

`function.py` evaluates the entries, `sweep.py` builds and improves an interpolant, and
`survey.py` measures its error. `adaptive.py` repeats the sweep in NumPy until the error is small
enough, and `traced.py` repeats it a fixed number of times under a JAX transformation.
"""
