"""The commands `cfs` and `hoard`, for those who have Coda's habits."""
