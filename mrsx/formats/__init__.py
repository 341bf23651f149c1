"""One file format to a module: bytes to values and back, with no search for other files."""
