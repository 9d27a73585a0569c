"""The .lrat codec, which turns arrays of frames into a file and back. It opens no video file itself.

``format`` has the coding tools that docs/format.md fixes, and ``container`` the sections of a file.
A chunk is a run of frames that are coded together. ``decode`` turns chunks into frames, and ``encode``
searches for a small coding of each chunk. Imports go one way: from encode to decode, container and format.
"""
