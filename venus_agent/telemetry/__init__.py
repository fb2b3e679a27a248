"""Reports on the link, the backlog and the cache, for the control plane's dashboards."""
