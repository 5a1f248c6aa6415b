"""The HTML page about a panel."""
