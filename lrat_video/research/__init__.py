"""The paper: its experiments, its sequences and its factors."""
