"""What lists have earned."""
