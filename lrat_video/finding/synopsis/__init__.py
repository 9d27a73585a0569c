"""Make a video synopsis: one short video in which objects of different times cross the scene together.

``api.py`` finds the objects and calls ``pipeline.py``, which is the place to start. It runs three steps:

1. ``tubes.py`` cuts each object out of its frames. ``batches.py`` decodes those, ``backgrounds.py`` estimates
   the empty scene, and ``spool.py`` keeps the cutouts on the disk.
2. ``scheduling.py`` decides when each object is shown.
3. ``rendering.py`` draws the frames.
"""
