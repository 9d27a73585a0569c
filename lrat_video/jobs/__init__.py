"""The work of the commands that take one clip: ``compress``, ``decompress``, ``export`` and ``info``.

Each command has a module of its name. ``archive/`` builds on ``compress`` and ``info`` for whole trees, and
``decompress`` walks a tree itself. ``footage.py`` reads the frames of any input for ``finding/`` and the
viewer. ``shrinking/`` has the work that ``shrink`` does on one video, for ``archive/shrink/``.
"""
