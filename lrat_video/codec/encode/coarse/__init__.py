"""``--scene coarse``: objects at full size, over a still whose change is low-rank at quarter size."""
