"""What an archive remembers that its .lrat files cannot tell: the folder ``lrat-records`` at its top.

Unlike the catalogue, these records are no cache. They are plain JSON, name files by their paths under the
archive, and so survive a copy of the folder. docs/format.md, "lrat-records", specifies them.

* ``storage.py`` finds the folder, and reads and writes its files safely.
* ``inventory.py`` lists the .lrat files that the archive should have, and so notices one that has vanished.
* ``pins.py`` has the time ranges that ``prune`` must leave alone.
* ``removals.py`` logs the originals that ``archive --delete`` removed, and the footage that ``prune`` did.
* ``runs.py`` remembers the problems that the user has been told of.
"""
