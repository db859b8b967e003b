"""A model's equations on a grid, as functions that an analysis can solve and differentiate."""
