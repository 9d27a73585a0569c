"""Tell the scene of a fixed camera from the objects that move through it. Arrays only: no files are read.

``streaming/`` marks the cells that ``shrink`` and a coarse scene must keep sharp, frame by frame.
``separation`` does that for a full scene, a chunk of frames at a time. Both err on the side of marking.
``detect/`` finds and tracks objects for searching, with a background model of its own. The other modules are
tools for those three and for the encoders: ``grid`` (4x4 patches and 16x16 cells), ``marks`` (morphology),
``background`` (the still picture and its lighting) and ``stabilisation`` (camera shake).
"""
