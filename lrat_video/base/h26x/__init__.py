"""H.264 and HEVC packets, as both the reader of originals and the decoder of stored packets need them."""
