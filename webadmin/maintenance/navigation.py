from webadmin.core.navigation import Section, add_entry

add_entry(Section.OPERATIONS, "Schedules", "maintenance:schedules", "calendar-week", order=15)
