"""How containers lay out their bytes, for what FFmpeg does not tell."""
