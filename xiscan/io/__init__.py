"""Readers behind one protocol, labels and id matching, and atomic writers."""
