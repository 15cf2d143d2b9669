"""From a user's function to terms."""
