"""Split frames into a low-rank scene and sparse objects. Arrays only."""
