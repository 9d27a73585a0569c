"""The SQLite catalogue: a cache of what the .lrat files of an archive hold."""
