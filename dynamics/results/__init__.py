"""Result types, their tables, plots and files."""
