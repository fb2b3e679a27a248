"""Users, groups, roles, logging in and API tokens."""
