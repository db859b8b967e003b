"""Fronts that a landscape pins, and the values of a parameter at which they depin."""
