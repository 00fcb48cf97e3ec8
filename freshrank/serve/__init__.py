"""`freshrank serve`: starting and supervising the roles."""
