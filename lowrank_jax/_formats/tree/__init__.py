"""Tree tensor networks. A tensor train is the tree that is a path.

`layout.py` says how the nodes are joined, and `network.py` how their cores are stored. Nearly
every algorithm here is a visit to each node, which `sweeps.py` runs up or down the tree.
"""
