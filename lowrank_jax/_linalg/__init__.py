"""Dense building blocks: products, bases, singular subspaces and staging."""
