"""The statistics: a block of genes and a design go in, and numbers for each gene come out."""
