from webadmin.core.navigation import Section, add_entry

add_entry(Section.INSIGHT, "Dashboards", "dashboards:first", "graph-up", order=10)
