"""The pages of users, groups and one's own account."""
