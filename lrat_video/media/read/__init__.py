"""Read any input as frames. ``source.py`` is the way in."""
