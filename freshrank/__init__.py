"""Freshrank."""
