"""Time, saving, events and results, for a state of any format."""
