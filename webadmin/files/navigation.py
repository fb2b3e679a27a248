from webadmin.core.navigation import Section, add_entry

add_entry(Section.TOP, "Files", "files:top", "folder2-open", order=10)
