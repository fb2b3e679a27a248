"""Hoarding: keeping chosen files in the cache, against the day that the network is gone."""
