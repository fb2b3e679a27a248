"""Collecting what laptops and servers report, and keeping it small."""
