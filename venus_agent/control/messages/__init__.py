"""Requests and replies. Every command imports its own, so these import nothing but msgspec."""
