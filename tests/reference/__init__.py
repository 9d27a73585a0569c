"""A decoder of version 3 `.lrat` files, written from docs/format.md alone.

It shares no code with lrat_video, so agreement between the two shows that the page is complete. It follows
the page's names, and leaves out the motion layer, the corrections, the limits and all repair of damage.
"""
