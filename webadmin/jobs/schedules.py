"""The default schedules, from `fixtures/schedules*.json`."""

from pathlib import Path
from typing import Any

from django.conf import settings
from django.core import serializers
from django.db import transaction
from django.forms.models import model_to_dict
from django_celery_beat.models import PeriodicTask


@transaction.atomic
def install_default_schedules() -> None:
    """Adds those that are missing. Unlike `loaddata`, it leaves edited ones as they are."""
    for path in sorted(Path(settings.FIXTURE_DIRS[0]).glob("schedules*.json")):
        timings = {}
        for loaded in serializers.deserialize("json", path.read_text()):
            row: Any = loaded.object
            model = type(row)
            if model is not PeriodicTask:
                fields = model_to_dict(row, exclude=["id"])
                timing = model.objects.filter(**fields).first() or model.objects.create(**fields)
                timings[model._meta.model_name, row.pk] = timing
            elif not PeriodicTask.objects.filter(name=row.name).exists():
                row.pk = None
                row.interval = timings.get(("intervalschedule", row.interval_id))
                row.crontab = timings.get(("crontabschedule", row.crontab_id))
                row.save()
