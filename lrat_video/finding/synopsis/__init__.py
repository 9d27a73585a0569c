"""``synopsis``: the objects of a long time, moving through the scene together. Start at ``making.py``."""
