"""Mark the 16x16 cells of each frame that have changed, for the encoder to keep sharp.

For a full scene, ``separation`` does it all. For a coarse scene, which is coded at quarter size:

1. ``reduction`` measures each 4x4 patch against the still picture, with ``local_light`` taken out.
2. ``background_variance`` learns what each patch usually does, and ``watched_cells`` what is never usual.
3. ``marking`` marks the cells that are unusual.
4. ``faint_objects`` adds what the decoded scene still lacks.
"""
