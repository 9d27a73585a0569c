"""One clip: compress, decompress, export and info."""
