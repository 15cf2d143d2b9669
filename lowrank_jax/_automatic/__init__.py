"""`lr.Automatic`: a layer above `solve` that chooses its method and repeats it to a tolerance."""
