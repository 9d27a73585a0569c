"""The sections of a .lrat file, and how they are written, found and repaired (docs/format.md, "Container").

Start with ``sections.py`` for the framing, and then ``writer.py`` and ``reader.py``. The other modules each
define the payload of one or two kinds of section. Nothing here decodes frames.
"""
