"""What to do instead of each `cfs` command that has no alias. None where there is nothing."""

_ADMIN = "the administrator's web pages"

_INSTEAD: dict[str, str | None] = {
    "waitforever wf": "`venus misses --wait` or `venus misses --fail`",
    "writedisconnect wd": "`venus mode weak`",
    "writereconnect adaptive": "`venus mode auto`",
    "strong": "`venus mode strong`",
    "purgeml discardlocal": "`venus discard PATH`",
    "examineclosure ec": "`tar -tvf` on what `venus export` wrote",
    "replayclosure rc": "`tar -xf` on what `venus export` wrote",
    "listlocal checklocal": "`venus pending`",
    "preservelocal": "`venus repair PATH --keep mine`",
    "beginrepair br expand": "`venus conflicts` or `venus diff PATH`",
    "endrepair er collapse": "`venus repair PATH`",
    "setquota sq setvol sv mkmount mkm rmmount rmm": _ADMIN,
    "lsmount": "`cfs listvol DIR`",
    "getmountpoint gmt": _ADMIN,
    "checkvolumes": "`venus sync`",
    "getfid gf": "`stat`, whose inode number is the same on every laptop",
    "unloadkernel uk": "`venus unmount`",
    "enableasr easr disableasr dasr flushasr fasr": "`venus resolvers`",
    "flushobject fl flushvolume flushcache clearpriorities cp": None,
    "redir zonelimit zl markincon lookaside lka truncatelog tl": None,
    "getpath gp getpfid sysname @sys cpuname @cpu": None,
}

EQUIVALENTS = {name: instead for names, instead in _INSTEAD.items() for name in names.split()}
