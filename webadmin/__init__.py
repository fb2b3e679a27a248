"""`codetta`: the control plane. File service never depends on it.

Every app has the same shape, and is named in `settings.CODETTA_APPS`. These modules are found by
their names:

    urls         pages; each view says who may see it with `core.access.allow`
    api          a `router` of REST routes, which say the same
    navigation   its entries in the side bar
    panels       its parts of other apps' pages
    health       its checks, for the overview's verdict
    job_kinds    the jobs that it offers
    tasks        short periodic work, scheduled in `fixtures/schedules*.json`
    signals      what it does when other apps' rows change

`cli`, `services` and `demo` are not apps: they start the processes.
"""
