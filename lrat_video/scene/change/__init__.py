"""Mark the 16x16 cells of each frame that have changed, for the encoder to keep sharp.

If the scene is coded in full, ``separation`` makes the marks. For a coarse scene, coded at quarter size:

1. ``reduction`` measures each 4x4 patch against the still picture, with ``local_light`` taken out.
2. ``background_variance`` learns what each patch usually does, and ``watched_cells`` finds clocks and the
   like, whose change is not to count as usual.
3. ``marking`` marks the cells that are unusual.
4. ``faint_objects`` adds what the decoded scene still lacks.
"""
