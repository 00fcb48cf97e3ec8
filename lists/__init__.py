"""From a request for a list to its answer. A list stores nothing."""
