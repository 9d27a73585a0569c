"""The encoder: every search and choice that turns frames into chunks. None of it is part of the format.

For a full scene, ``chunking`` splits a clip into chunks, and ``backgrounds`` turns each into a task.
``coarse/`` does both for a coarse scene. ``encoder`` encodes a task with the stages in ``full/`` or
``coarse/``. Both build on the layers in
``low_rank/`` and ``objects/``. ``passthrough/`` stores the camera's own packets instead, where those are
smaller or are required, as by ``--exact-events``. docs/codec.md explains the design.

``replenish/`` stands apart. It is the encoder of ``shrink``, and writes ordinary H.264, not chunks.
"""
