"""The coefficient, tails, adjustments and other measures: arrays in, arrays out."""
