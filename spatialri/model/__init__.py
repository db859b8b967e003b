"""Terms, models and formulas. Nothing here knows of space, solvers or files."""
