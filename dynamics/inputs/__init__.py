"""Run files, two-column tables and laboratory units."""
