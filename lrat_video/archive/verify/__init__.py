"""Read stored files back and compare them with their originals, before any is listed for deletion."""
