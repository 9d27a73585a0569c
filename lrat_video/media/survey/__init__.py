"""Account for every byte of an original: it is a picture, a track, the container's own, or an extra."""
