from webadmin.core.navigation import Section, add_entry

add_entry(Section.OPERATIONS, "Backups", "backups:list", "archive", order=20)
