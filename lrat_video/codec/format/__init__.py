"""What docs/format.md specifies below the container. A change here needs a new format version."""
