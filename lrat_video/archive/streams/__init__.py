"""The files into which a recorder cuts its stream: their order, and what each file needs of the others.

Start with ``dependencies.py``, which finds what a file needs, and ``kept_tails.py``, which decides what to
store for files that are yet to come.
"""
