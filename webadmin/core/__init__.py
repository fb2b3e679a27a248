"""What every app builds on: access rules, navigation, health checks, tables and the layout."""
