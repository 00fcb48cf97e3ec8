"""Storing a checked file. No other part of the file readers touches the store."""
