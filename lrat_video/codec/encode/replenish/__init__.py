"""Conditional replenishment: ordinary H.264 in which each cell is held until the scene model says otherwise.

This is the encoder of ``shrink``. Start at ``encoder.py``. ``cells.py`` has the kernels that measure and
paint single cells, and ``x264.py`` codes one picture at a time.
"""
