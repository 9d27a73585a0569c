"""The SQLite catalogue: a cache of what an archive's .lrat files hold, and of what verifying them showed."""
