"""Write videos (``video.py``) and pictures (``drawing.py``). The .npy writer is in ``read/arrays.py``."""
