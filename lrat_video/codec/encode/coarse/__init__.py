"""The encoder of a *coarse* scene: a still, its change at quarter size, and objects at full size.

A clip goes through the modules in this order. The first two follow it from start to end, and the rest work on
one chunk at a time, on any thread or machine.

1. ``collector.py`` takes each frame from the scene model, and keeps only what the later stages need of it.
2. ``planner.py`` brings the stored still up to date (``stills.py``), and finds what that lacks (``rest.py``).
3. ``encoder.py`` codes the scene (``scene.py``) and the objects (``objects.py``). It then draws the result as
   a decoder will, and repairs the cells that miss the floor (``floor.py``).
"""
