"""Certifying transactions: one server at a time, with a majority of the VSG behind it."""
