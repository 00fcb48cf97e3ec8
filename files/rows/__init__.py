"""From chunks of cells to checked events and items."""
