"""Tree tensor networks. A tensor train is the tree that is a path."""
