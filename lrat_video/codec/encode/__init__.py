"""Every search and choice. None of it is part of the format."""
