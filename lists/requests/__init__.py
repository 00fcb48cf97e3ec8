"""What a caller may write, with its limits. Nothing here reads live state."""
