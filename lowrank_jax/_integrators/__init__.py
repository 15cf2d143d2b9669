"""The low-rank integrators, one method to a file."""
