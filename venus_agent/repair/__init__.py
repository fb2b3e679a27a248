"""Settling conflicts: by hand, by rule, and the policy that hides them until then."""
