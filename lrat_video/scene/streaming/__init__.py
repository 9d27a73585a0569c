"""The streaming scene model: it takes frames one at a time, and tells the scene from what must stay sharp.

Start at ``model.py``. ``patches.py`` reduces each frame to the small planes on which all else works.
``learning.py`` learns the background and its usual variance from some seconds of those, and ``marking.py``
compares each frame with what was learnt.
"""
