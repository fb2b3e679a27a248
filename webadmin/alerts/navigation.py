from webadmin.core.navigation import Section, add_entry

add_entry(Section.INSIGHT, "Alerts", "alerts:list", "bell", order=20)
