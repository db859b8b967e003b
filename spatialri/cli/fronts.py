"""Range boundaries."""
