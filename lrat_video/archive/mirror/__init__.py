"""``compress`` on many clips, which writes a folder that mirrors their tree."""
