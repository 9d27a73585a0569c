"""Shrink one video to ordinary H.264: ``video.py`` writes the file, and ``estimate.py`` predicts its size.

``archive/shrink/`` has the command itself, which walks a tree, reads each file back, and replaces originals.
"""
