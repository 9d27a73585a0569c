"""What the commands return. Each record is the object that ``--json`` prints, and its keys are public."""
