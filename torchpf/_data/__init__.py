"""Data from tables, and from simulation."""
