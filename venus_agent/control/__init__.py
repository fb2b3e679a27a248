"""How the `venus` command talks to the running Venus: a Unix socket in the state folder."""
