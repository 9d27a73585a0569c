"""The low-rank layer: fit CP terms to tiles of a plane, and quantise them."""
