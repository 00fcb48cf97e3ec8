"""Filters, boosts, caps and promotions."""
