"""Coexistence theory for the well-mixed limit of any model."""
