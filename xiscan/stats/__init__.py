"""Null distributions and multiple testing: arrays in, arrays out."""
