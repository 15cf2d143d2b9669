"""The Tucker format. A matrix is its case of two modes."""
