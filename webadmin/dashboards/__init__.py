"""Dash dashboards on the telemetry, inside the admin's pages and login."""
