"""Chunks of cells, and how their text is read as ids, numbers, times and attributes."""
