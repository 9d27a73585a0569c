"""Read and write ordinary video, sound and picture files. Nothing here reads or writes .lrat files.

``read/`` turns any input into frames, and ``write/`` turns frames into videos, pictures and arrays.
``survey/`` finds what else an original holds. ``bitstream/`` lies below them, and handles bytes and packets.
``av_frames.py`` and ``sound.py`` hold what reading and writing share, and ``synopsis_tag.py`` tells a
synopsis from footage.
"""
