"""Running a panel: rank the matrix once, then select on all samples and in each fold."""
