"""Tell the scene of a fixed camera from the objects that move through it. Arrays only: no files are read.

``change/`` marks the cells that a .lrat file must keep sharp, a chunk of frames at a time. ``streaming/``
does that for ``shrink``, frame by frame. Both err on the side of marking. ``detect/`` finds and tracks
objects for searching, with a background model of its own. The modules here are tools for those three and for
the encoders: ``grid`` (4x4 patches and 16x16 cells), ``marks`` (morphology), ``background`` (the still
picture and its lighting) and ``stabilisation`` (camera shake).
"""
