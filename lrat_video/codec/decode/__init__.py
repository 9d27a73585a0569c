"""Turn the chunks of a .lrat file into frames.

``lrat_file.py`` is the public interface, and ``player.py`` the one that the commands use. A player gives each
chunk to ``chunk_decoder.py``, or to ``camera_decoder.py`` if it holds the camera's own packets.
``scene_layer.py`` draws the low-rank layer, and ``tile_maps.py`` maps a file's bytes for a report.
"""
