"""The adapter to py-pde, and the independent engine that stands on it."""
