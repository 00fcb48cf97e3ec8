"""The log: the one stream of changes, which every replica follows."""
