"""Isolation-only transactions: catching work that was built on stale input."""
