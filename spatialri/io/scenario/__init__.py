"""Scenario files: from TOML tables and the files that they name to a Scenario, and back."""
