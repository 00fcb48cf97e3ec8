"""The one migration, from formats 1 and 2 to today's. Nothing else knows of them."""
