"""The steps of ``compress`` on one clip. ``pipeline.py`` runs them."""
