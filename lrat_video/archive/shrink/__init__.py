"""The command ``shrink``: write a file or a tree again as ordinary H.264, beside the originals or in place.

Start at ``run.py``. ``task.py`` takes each file through its steps, ``read_back.py`` checks the result, and
``in_place.py`` has every rule and step for replacing an original. The encoding is in ``jobs/shrinking/``.
"""
