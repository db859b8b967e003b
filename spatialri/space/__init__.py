"""Landscapes, initial states, and a model laid out on a landscape."""
