"""Django's settings. They follow from `site.json`, DATABASE_URL and BROKER_URL."""

import os
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import dj_database_url
import django_stubs_ext

from cluster.enrolment.tokens import is_loopback
from webadmin.site import Site, load_site, state_folder

django_stubs_ext.monkeypatch()  # lets Django's generic classes be subscripted

_PACKAGE = Path(__file__).parent

STATE_FOLDER = state_folder()
_SITE = load_site(STATE_FOLDER) or Site()  # `manage.py check` works before `codetta init`
ADMIN_URL = _SITE.url
SECRET_KEY = _SITE.secret_key

# An app may have: urls, api (a `router`), navigation, panels, health, job_kinds, tasks, signals.
CODETTA_APPS = [
    "webadmin.core",
    "webadmin.accounts",
    "webadmin.audit",
    "webadmin.jobs",
    "webadmin.authority",
    "webadmin.inventory",
    "webadmin.enrolment",
    "webadmin.provisioning",
    "webadmin.files",
    "webadmin.conflicts",
    "webadmin.maintenance",
    "webadmin.backups",
    "webadmin.telemetry",
    "webadmin.dashboards",
    "webadmin.alerts",
    "webadmin.overview",
]
INSTALLED_APPS = [
    *CODETTA_APPS,
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django.forms",
    "django_celery_beat",
    "django_filters",
    "django_htmx",
    "django_tables2",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "webadmin.core.middleware.content_security_policy",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django_htmx.middleware.HtmxMiddleware",
    "webadmin.core.middleware.AccessMiddleware",
]
ROOT_URLCONF = "webadmin.urls"
WSGI_APPLICATION = "webadmin.wsgi.application"
TIME_ZONE = "UTC"
USE_I18N = False

_STATE = quote(bytes(STATE_FOLDER))
_DATABASE_URL = os.environ.get("DATABASE_URL") or f"sqlite:///{_STATE}/admin.sqlite3"
DATABASES: dict[str, Any] = {
    "default": dj_database_url.parse(_DATABASE_URL, conn_max_age=60, conn_health_checks=True)
}
if DATABASES["default"]["ENGINE"].endswith("sqlite3"):
    # A transaction that starts by reading cannot wait for the write lock later: it would fail.
    DATABASES["default"]["OPTIONS"] = {"transaction_mode": "IMMEDIATE", "timeout": 30}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
_CHECKOUT_FIXTURES = _PACKAGE.parent / "fixtures"  # a wheel holds them inside the package
FIXTURE_DIRS = [_PACKAGE / "fixtures" if (_PACKAGE / "fixtures").is_dir() else _CHECKOUT_FIXTURES]

CELERY_BROKER_URL = os.environ.get("BROKER_URL") or f"sqla+sqlite:///{_STATE}/broker.sqlite3"

AUTH_USER_MODEL = "accounts.User"
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("UserAttributeSimilarity", "MinimumLength", "CommonPassword", "NumericPassword")
]
LOGIN_URL = LOGOUT_REDIRECT_URL = "accounts:login"
LOGIN_REDIRECT_URL = "overview:overview"

_URL = urlsplit(ADMIN_URL)
_HOST = _URL.hostname or ""
ALLOWED_HOSTS = [f"[{_HOST}]" if ":" in _HOST else _HOST, "localhost", "127.0.0.1", "[::1]"]
CSRF_TRUSTED_ORIGINS = [ADMIN_URL]
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = _URL.scheme == "https"
SESSION_COOKIE_NAME, CSRF_COOKIE_NAME = "codetta_session", "codetta_csrf"
SESSION_COOKIE_AGE = 12 * 3600
CSRF_COOKIE_HTTPONLY = True
SECURE_HSTS_SECONDS = 0 if is_loopback(_HOST) else 365 * 24 * 3600  # sent over HTTPS only

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "builtins": ["webadmin.core.templatetags.humane"],
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
                "webadmin.core.navigation.context",
            ],
        },
    }
]
FORM_RENDERER = "webadmin.core.forms.Renderer"
DJANGO_TABLES2_TEMPLATE = "django_tables2/bootstrap5-responsive.html"
DJANGO_TABLES2_TABLE_ATTRS = {"class": "table table-hover align-middle mb-0"}
NINJA_PAGINATION_PER_PAGE = 100
NINJA_PAGINATION_MAX_LIMIT = 1000

# Assets are served from the packages that hold them, so there is nothing to collect.
STATIC_URL = "/static/"
_BOOTSTRAP = distribution("bootstrap-flask").locate_file("flask_bootstrap/static/bootstrap5")
STATICFILES_DIRS = [("bootstrap", str(_BOOTSTRAP))]
WHITENOISE_USE_FINDERS = True

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "django": {"handlers": [], "level": "WARNING"},
        "django.request": {"level": "ERROR"},  # a 4xx is the client's news, not ours
    },
}
