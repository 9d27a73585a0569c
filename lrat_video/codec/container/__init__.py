"""The sections of a .lrat file, and how they are written, found and repaired (docs/format.md, "Container").

Start with ``sections.py`` for the framing, and then ``writer.py`` and ``reader.py``. The other modules define
the payloads of the sections, or parts of them. Nothing here decodes frames.
"""
