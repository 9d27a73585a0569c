"""The command line: parse, call one job, show progress and errors."""
