"""Archives of many recordings: what is stored, what to store, and which originals are safe to delete.

Start at ``run.py``, which has the steps of ``lrat-video archive``. ``deletion_list.py`` numbers the
conditions for listing an original as safe to delete. docs/archives.md describes it all for users.
``compress`` on a tree (``mirror/``) and ``info`` (``info.py``) are here too, as they share that machinery.

What looks after an archive over the years stands apart from that run: ``status.py``, ``retention/`` for
``prune`` and ``pin``, and ``camera_video.py``. All rest on ``records/``, which is what an archive remembers.
"""
