"""Derivatives of matrices, Tucker tensors and coupled states."""
