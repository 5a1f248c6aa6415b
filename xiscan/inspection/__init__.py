"""Why one gene scored as it did."""
