"""The scene model of ``shrink``: it takes frames one at a time, and marks the cells that must stay sharp.

Start at ``model.py``. ``patches.py`` reduces each frame to small planes, with one value for 4x4 pixels.
``learning.py`` learns the background and its usual variance from a few seconds of those planes, and
``marking.py`` compares each frame with what was learnt.
"""
