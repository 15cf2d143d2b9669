"""What a function's trace shows: what it depends on, what is fixed, and whether it changed."""
