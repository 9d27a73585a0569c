"""Write videos (``video.py``), pictures (``drawing.py``) and .npy files (``arrays.py``)."""
