"""The segments of a recorder's stream: their order, and what each needs of the others."""
