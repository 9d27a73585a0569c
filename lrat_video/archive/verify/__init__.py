"""Read stored files back and compare them with their originals, before any is listed for deletion.

Start at ``verifier.py``. It has ``read_back.py`` open a .lrat file and ``comparison.py`` compare it with an
original, measuring frames by ``frame_error.py``. ``cache.py`` remembers the verdicts between runs, and
``against.py`` is the same check for ``info --against``.
"""
