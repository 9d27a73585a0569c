"""The coding tools that docs/format.md specifies below the container: entropy coding, layers and filters.

The encoder and the decoder share this code. A change to what it computes needs a new format version.
"""
