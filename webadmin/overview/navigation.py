from webadmin.core.navigation import Section, add_entry

add_entry(Section.TOP, "Overview", "overview:overview", "activity", order=0)
