"""The result table: in memory, as text, and in files with its run record."""
