"""Work out which camera a recording is from and when it starts, from its path, tags and modification time.

A *recording* is one of a recorder's files. In this package, a *segment* is a recording that is one piece of
a continuous stream, and never the frames that are stored from it.

Start at ``attribution.py``. It runs these steps, and none of them opens a file:

1. ``path_parser.py`` takes each path apart. It tries the user's ``--names`` and the known recorders in
   ``layouts.py``, both written in the language of ``patterns.py``. Failing those, ``path_times.py``
   searches the path for a time.
2. ``start_time.py`` weighs the time in the path against the tags and the modification time.
   ``analysis.py`` runs steps 1 and 2 for each recording.
3. ``counters.py`` decides, over all recordings, which numbers count files and which name cameras.
4. ``start_corrections.py`` corrects the starts of each camera's recordings by comparing them.
5. ``attribution.py`` itself splits a camera whose recordings still overlap.

``records.py`` has what goes in and comes out. To add a recorder, see ``layouts.py``.
"""
