"""Dense building blocks with their derivatives: products, bases, subspaces, Krylov spaces."""
