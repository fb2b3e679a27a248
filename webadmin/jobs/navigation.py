from webadmin.core.navigation import Section, add_entry

add_entry(Section.OPERATIONS, "Jobs", "jobs:list", "list-task", order=10)
