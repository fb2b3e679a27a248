"""Django is set up here and not in pyproject.toml, so that other tests do not wait for it."""

# ruff: noqa: E402

import logging
import os

import django
import pytest

os.environ["DJANGO_SETTINGS_MODULE"] = "tests.webadmin.settings"
django.setup()
logging.getLogger("django.request").setLevel(logging.ERROR)  # as in production

from django.contrib.contenttypes.management import create_contenttypes
from django.db.models.signals import post_migrate
from django.test import Client

from tests.webadmin.cluster import Cluster
from tests.webadmin.rig import Api, Queue, StandIn
from webadmin.accounts.models import User
from webadmin.accounts.tokens import issue_api_token
from webadmin.authority.issuing import ensure_authority

# Nothing uses these rows, and making them anew after each test costs more than most tests do.
post_migrate.disconnect(create_contenttypes)
post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")


@pytest.fixture
def site(transactional_db):
    """An empty control plane, in which transactions really commit."""
    ensure_authority()


@pytest.fixture
def queue(site):
    """The broker's messages. `queue.work()` runs them here, as a worker would."""
    queue = Queue()
    queue.take()
    return queue


@pytest.fixture
def person(site):
    """`person(role)` is the one user of that role."""

    def get(role):
        found = User.objects.filter(username=f"{role}-1").first()
        return found or User.objects.create_user(f"{role}-1", "password-1", role=role)

    return get


@pytest.fixture
def client_of(person):
    """`client_of(role)` is logged in and also sends an API token. For None it does neither."""

    def make(role):
        if role is None:
            return Client()
        _, secret = issue_api_token(person(role), "tests")
        client = Client(headers={"Authorization": f"Bearer {secret}"})
        client.force_login(person(role))
        return client

    return make


@pytest.fixture
def stand_in(site):
    """`stand_in(name)` is an enrolled server on real rpc2, whose answers the test chooses."""
    started = []

    def start(name):
        started.append(StandIn(name))
        return started[-1]

    yield start
    for server in started:
        server.close()


@pytest.fixture
def cluster(queue, tmp_path):
    """Real servers in this process. It starts empty: see `Cluster.launch`."""
    cluster = Cluster(queue, tmp_path)
    yield cluster
    cluster.close()


@pytest.fixture
def api(client_of):
    """`api(role)` calls the REST API as that role's user."""
    return lambda role="administrator": Api(client_of(role))
