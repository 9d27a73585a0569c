"""The commands ``prune`` and ``pin``. Nothing else in the project removes stored footage.

Start at ``policy.py``, which decides what goes and touches no file. ``prune.py`` carries that out,
``thinning.py`` cuts one file down to its events, and ``pin.py`` edits the time ranges that are protected.
"""
