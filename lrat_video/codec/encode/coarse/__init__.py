"""The encoder of a *coarse* scene: a still, its change at quarter size, and objects at full size.

The first two stages follow a clip from its start to its end. The third works on one chunk at a time, on any
thread or machine.

1. ``collector.py`` takes each frame from the scene model, and keeps only its ``means`` and some ``cells``.
2. ``planner.py`` learns what is ``usual`` in each cell, brings the stored still up to date (``stills``), and
   marks what has come to ``rest`` and is not in that yet.
3. ``encoder.py`` drops needless marks (``hysteresis``), and codes the ``scene`` and then the ``objects``
   (with ``object_cells`` and ``rate_control``). Last, it repairs the cells that miss the ``floor``.

As in docs/format.md, *patch* has three meanings, and each module says which it uses: a square of 4x4 pixels,
a box of the object layer with its own H.264 stream, and a change to the stored still.
"""
