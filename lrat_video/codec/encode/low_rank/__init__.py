"""The low-rank layer: fit sums of picture-times-time terms to a plane, and quantise them.

``layer`` is the entry point. It fits terms that a whole block shares (``shared_terms``) and those of each
tile (``tiles``, with ``rotation`` and ``quantise_terms``) to the frames less their background (``residual``).
"""
