"""From labels as given to the classes and samples of a scan."""
