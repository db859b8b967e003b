"""Critical sizes and pinning."""
