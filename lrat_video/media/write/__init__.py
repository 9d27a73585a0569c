"""Write videos and pictures."""
