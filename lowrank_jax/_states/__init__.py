"""The states that users hold, and what is measured on them."""
