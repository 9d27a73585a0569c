"""Video files below the level of frames: bytes, boxes, packets and timestamps."""
