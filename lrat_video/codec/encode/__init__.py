"""The encoder: every search and choice that turns frames into chunks. None of it is part of the format.

``chunking`` splits a clip into chunks. ``backgrounds`` (or ``coarse.analysis``) turns each into a task, and
``encoder`` encodes that with the stages in ``full/`` or ``coarse/``. Both build on the layers in
``low_rank/`` and ``objects/``. ``passthrough/`` stores the camera's own packets instead, where those are
smaller or ``--exact-events`` requires them. docs/codec.md explains the design.
"""
