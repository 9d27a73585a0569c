"""Find what happened in footage, and when: the commands ``search``, ``detect`` and ``synopsis``.

A search runs through ``query.py`` (what to look for), ``searchable_clips.py`` (in which files) and
``finder.py`` (the events). ``event_clips.py`` and ``event_report.py`` write the results. ``search.py``,
``detect.py`` and ``synopsis/`` put these together for each command. Start at ``finder.py``, and see
docs/search.md.
"""
