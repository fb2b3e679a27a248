from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from django.apps import AppConfig
from django.conf import settings


def modules_named(name: str) -> list[ModuleType]:
    """Imports that module of each of our apps that has one."""
    paths = (f"{app}.{name}" for app in settings.CODETTA_APPS)
    return [import_module(path) for path in paths if find_spec(path)]


class CoreConfig(AppConfig):
    name = "webadmin.core"

    def ready(self) -> None:
        for name in ("signals", "job_kinds", "tasks", "health", "navigation", "panels"):
            modules_named(name)
