"""Frames in, videos and pictures out."""
