from webadmin.core.navigation import Section, add_entry

add_entry(Section.CLUSTER, "Servers", "inventory:servers", "hdd-stack", order=10)
add_entry(Section.CLUSTER, "VSGs", "inventory:vsgs", "diagram-3", order=20)
add_entry(Section.CLUSTER, "Volumes", "inventory:volumes", "database", order=30)
add_entry(Section.PEOPLE, "Laptops", "inventory:devices", "laptop", order=30)
