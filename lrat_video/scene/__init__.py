"""Tell the scene of a fixed camera from the objects that move through it. Arrays only: no files are read.

``change/`` marks the cells that the encoder must keep sharp, and errs on the side of marking. ``detect/``
finds and tracks objects for searching, with a background model of its own. The modules here are tools for
those two and for the encoder: ``grid`` (4x4 patches and 16x16 cells), ``marks`` (morphology), ``background``
(the still picture and its lighting) and ``stabilisation`` (camera shake).
"""
