"""Account for every byte of an original, so that nothing is lost unnoticed when it is deleted.

A byte belongs to a picture, a track, padding or the container's own structure, or else it is an *extra*,
which is stored as it is. What cannot be stored, such as a second video, is reported as a loss. In this
package, to *keep* bytes is to make extras of them. ``files.py`` is the way in.
"""
