"""The encoder of a full scene, which keeps every part of every frame at the promised quality."""
