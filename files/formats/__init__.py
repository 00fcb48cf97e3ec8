"""From a file's bytes to a table. `opening` picks the reader for each format."""
