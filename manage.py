#!/usr/bin/env python
"""Django's own commands, on the control plane that CODETTA_STATE names."""

import os

from django.core.management import execute_from_command_line

from webadmin.site import state_folder

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "webadmin.settings")
    state_folder().mkdir(0o700, parents=True, exist_ok=True)
    execute_from_command_line()
