from webadmin.core.navigation import Section, add_entry

add_entry(Section.OPERATIONS, "Audit log", "audit:list", "journal-text", order=90)
