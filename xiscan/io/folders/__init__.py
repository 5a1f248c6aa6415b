"""A folder with a file for each sample, as the GDC portal and RNA-seq pipelines deliver them."""
