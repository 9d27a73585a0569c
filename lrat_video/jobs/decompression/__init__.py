"""The steps of ``decompress``: videos, their sound and sidecars, and giving originals back."""
