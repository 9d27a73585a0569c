"""What the commands return, as TypedDicts.

A command's result is the object that ``--json`` prints, so its keys are public: add keys, but rename none.
Where a result is one of several types, those are marked ``final``. That lets a type checker tell them apart
by a test such as ``"error" in row``.
"""
