"""The Matrix protocol, and the ways to serve blocks of genes from memory or a staged copy."""
