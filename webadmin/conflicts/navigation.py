from webadmin.core.navigation import Section, add_entry

add_entry(Section.TOP, "Conflicts", "conflicts:inbox", "intersect", order=20)
