"""Statistics of one gene's groups: matches, rank scores, intervals and classical measures."""
