"""Account for every byte of an original, so that nothing is lost unnoticed when it is deleted.

A byte belongs to a picture, a track, padding or the container's own structure, or else it is an *extra*,
which is stored as it is. ``files.py`` is the way in.
"""
