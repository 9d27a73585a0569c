"""Chunks to frames."""
