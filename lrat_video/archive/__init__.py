"""Many clips: what is stored, what to store, and what is safe to delete."""
