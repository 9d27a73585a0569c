"""The sections of a .lrat file, and how they are found and written."""
