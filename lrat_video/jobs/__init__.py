"""The work of the commands that take one clip: ``compress``, ``decompress``, ``export`` and ``info``.

Each command has a module of its name, which ``cli/`` calls. ``archive/`` builds on them for whole trees.
"""
