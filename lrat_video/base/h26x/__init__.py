"""H.264 and HEVC packets, as both the reader of a camera's files and the decoder of .lrat files need them."""
