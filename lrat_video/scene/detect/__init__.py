"""Segment moving objects, track them, and group the tracks into objects and events."""
