"""Telling people, by e-mail and webhook, of what needs them."""
