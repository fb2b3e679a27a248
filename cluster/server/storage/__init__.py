"""One replica on disk: its rows, log, change journal and chunks."""
