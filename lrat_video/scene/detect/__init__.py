"""Segment moving objects, track them, and group the tracks into objects and events.

``indexer`` turns frames into an ``Activity``, the index that a .lrat file stores:

1. ``subtractor`` makes a mask for each frame, with ``background_model``, ``learning`` and ``foreground``.
2. ``tracker`` follows the masks' blobs from frame to frame.
3. ``objects`` decides which tracks are of one object.

``track_pieces``, ``events``, ``objects`` and ``occupancy`` then answer searches from that index alone.
"""
