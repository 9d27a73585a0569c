"""The encoder: every search and choice that turns frames into chunks. None of it is part of the format.

``chunking`` splits a clip into chunks. ``backgrounds`` (or ``coarse.analysis``) turns each into a task, and
``encoder`` encodes that with the stages in ``full/`` or ``coarse/``. Both build on the layers in
``low_rank/`` and ``objects/``. ``passthrough/`` stores the camera's own packets instead, where those are
smaller or are required, as by ``--exact-events``. docs/codec.md explains the design.

``replenish/`` stands apart. It is the encoder of ``shrink``, and writes ordinary H.264, not chunks.
"""
