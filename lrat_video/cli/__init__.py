"""The command line: parse the arguments, call one job, and show its progress, result and errors.

Start at ``main.py``, which also says how to add a command.
"""
