"""Coexistence theory."""
