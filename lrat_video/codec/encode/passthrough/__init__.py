"""Passthrough: store a chunk as the camera's own packets, where that is smaller or they are required."""
