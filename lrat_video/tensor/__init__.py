"""The CP model and its solvers. Arrays only."""
