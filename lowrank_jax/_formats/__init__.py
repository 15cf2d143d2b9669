"""The ways to store a solution, behind the one interface in `base.py`."""
