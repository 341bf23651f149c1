"""Make basis signals, and match a basis to data."""
