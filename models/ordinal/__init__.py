"""ARSS-M3F: ordinal ratings by max-margin factorisation, with a search for the rank."""
