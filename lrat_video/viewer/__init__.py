"""``view``: watch and search an archive in the browser."""
