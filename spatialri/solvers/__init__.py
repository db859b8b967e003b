"""Kernels, time stepping, generations, noise and the py-pde adapter."""
