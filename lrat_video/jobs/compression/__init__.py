"""The steps of ``compress`` on one clip. ``jobs/compress.py`` calls them. Start at ``pipeline.py``."""
