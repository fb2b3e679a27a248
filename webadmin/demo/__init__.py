"""A real cluster on loopback. Only `admin` and `seeding` import Django, in their own process."""
