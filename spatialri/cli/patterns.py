"""Steady patterns."""
