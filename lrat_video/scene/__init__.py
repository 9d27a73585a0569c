"""Tell the scene of a fixed camera from the objects that move through it. Arrays only: no files are read.

``change/`` marks the cells that the encoder must keep sharp, and must miss nothing unusual. ``detect/`` finds
and tracks objects for searching, with a background model of its own. The modules here are tools for both:
``grid`` (patches and cells), ``marks`` (morphology), ``background`` (the still picture and its lighting) and
``stabilisation`` (camera shake).
"""
