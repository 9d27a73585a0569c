"""The object layer: boxes of cells in which something moves, each coded by x264."""
