"""The first page: one verdict, and the live state of the cluster."""
