"""AnnData and MuData, in memory or stored, and the files of single-cell pipelines."""
