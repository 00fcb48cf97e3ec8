"""All that is particular to a platform's exports, as data."""
