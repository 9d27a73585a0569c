"""Which camera a file is from, and when."""
