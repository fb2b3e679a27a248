from webadmin.core.navigation import Section, add_entry

add_entry(Section.PEOPLE, "Users", "accounts:users", "person", order=10)
add_entry(Section.PEOPLE, "Groups", "accounts:groups", "people", order=20)
add_entry(Section.ACCOUNT, "API tokens", "accounts:tokens", "key", order=10)
add_entry(Section.ACCOUNT, "Password", "accounts:password", "shield-lock", order=20)
