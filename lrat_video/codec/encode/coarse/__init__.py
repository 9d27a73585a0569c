"""The encoder of ``--scene coarse``: objects at full size, over a still whose change is at quarter size.

``analysis`` and ``stills`` see the chunks in order, and mark what is unusual. ``encoder`` then codes each
chunk by itself, with the other modules.
"""
