"""Asking the user, if they care to be asked, before a fetch that will take long."""
