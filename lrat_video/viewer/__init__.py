"""The web server behind ``lrat-video view``, for watching and searching an archive in the browser.

Start at ``app.py``, which has the routes. The page is ``templates/viewer.html`` and ``static/``.
"""
