"""The encoder of ``shrink``: ordinary H.264 in which a 16x16 cell repeats its pixels until it has to change.

The method is known as conditional replenishment. Start at ``encoder.py``. ``cells.py`` has the kernels that
measure and paint single cells, and ``x264.py`` codes one picture at a time.
"""
