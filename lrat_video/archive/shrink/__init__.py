"""The command ``shrink``: write a file or a tree again as ordinary H.264, to an output or over the originals.

``api.py`` checks the arguments, and ``run.py`` chooses the videos: start there. ``task.py`` takes each video
through its steps, and ``read_back.py`` checks the result. ``in_place.py`` lists the conditions for replacing
an original, and replaces it. ``skip_cache.py`` remembers the files that need not be tried again. The encoding
is in ``jobs/shrinking/``.
"""
