"""The well-mixed dynamics."""
