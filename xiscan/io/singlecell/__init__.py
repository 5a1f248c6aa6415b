"""h5ad, Cell Ranger's files and AnnData objects."""
