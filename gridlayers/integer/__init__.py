"""Plans in whole units."""
