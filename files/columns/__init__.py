"""Where a table's header is, and which of its columns holds what."""
