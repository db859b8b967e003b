"""The py-pde adapter."""
