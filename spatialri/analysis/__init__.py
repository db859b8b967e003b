"""What a model implies, well mixed and in space."""
