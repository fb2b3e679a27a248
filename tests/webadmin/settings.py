"""The product's settings, on a folder and a broker that no real control plane uses."""

import atexit
import os
import shutil
import tempfile
from unittest import mock

_folder = tempfile.mkdtemp(prefix="codetta-tests-")
atexit.register(shutil.rmtree, _folder)

_url = os.environ.get("CODETTA_TEST_DATABASE_URL", "")  # to run these tests on PostgreSQL

with mock.patch.dict(os.environ, CODETTA_STATE=_folder, BROKER_URL="", DATABASE_URL=_url):
    from webadmin.settings import *  # noqa: F403
    from webadmin.settings import DATABASES

if not _url:
    # A file and not memory, so that threads wait for each other as they do in production.
    DATABASES["default"]["TEST"] = {"NAME": f"{_folder}/test.sqlite3"}
    DATABASES["default"]["OPTIONS"]["init_command"] = "PRAGMA synchronous = OFF"
DATABASES["default"]["CONN_MAX_AGE"] = 0
CELERY_BROKER_URL = "memory://localhost"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
LOGGING_CONFIG = None
