"""Read and write ordinary video, sound and picture files. Nothing here knows the .lrat format.

``read/`` turns any input into frames, and ``write/`` turns frames into videos and pictures. ``survey/``
finds what else an original holds. ``bitstream/`` lies below them, and handles bytes and packets.
"""
