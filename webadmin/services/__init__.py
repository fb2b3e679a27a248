"""The control plane's processes. Django is imported once, and each of them is a fork of that."""
