"""Mark the cells of each frame that have changed, for the encoder to keep sharp."""
