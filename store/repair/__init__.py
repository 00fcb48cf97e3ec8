"""Finding what Redis has lost, and putting back what can be."""
