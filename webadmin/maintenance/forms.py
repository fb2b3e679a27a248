from typing import Any

from django import forms
from django.apps import apps

from webadmin.inventory.models import Volume
from webadmin.jobs.kinds import kind_named
from webadmin.maintenance.job_kinds import MAX_SNAPSHOTS_KEPT
from webadmin.maintenance.scheduling import KINDS


def _volumes() -> list[tuple[str, str]]:
    return [("", "Every volume"), *Volume.objects.values_list("name", "name")]


def _targets() -> list[tuple[str, str]]:
    targets = apps.get_model("backups", "Target").objects  # that app is built on this one
    return [("", "The usual"), *targets.values_list("name", "name")]


class JobForm(forms.Form):
    kind = forms.ChoiceField(label="Job", choices=list(KINDS.items()))
    volume = forms.ChoiceField(
        choices=_volumes, required=False, help_text="Verifying and pruning cover every volume."
    )
    target = forms.ChoiceField(
        choices=_targets,
        required=False,
        help_text="Backups usually go to the default target. Verifying and pruning cover them all.",
    )

    def arguments(self) -> dict[str, Any]:
        """Those that the chosen kind takes."""
        taken = kind_named(self.cleaned_data["kind"]).arguments_type.__struct_fields__
        names = {"volume", "target", "keep"} & set(taken)
        return {name: value for name, value in self.cleaned_data.items() if name in names and value}


class ScheduleForm(JobForm):
    field_order = ["name"]

    name = forms.CharField(max_length=200)
    keep = forms.IntegerField(
        label="Snapshots to keep",
        min_value=1,
        max_value=MAX_SNAPSHOTS_KEPT,
        required=False,
        help_text="Of all the scheduled ones of a volume. Empty keeps them for ever.",
    )
    cron = forms.CharField(
        label="When",
        initial="0 2 * * *",
        help_text="As for cron, in UTC: minute, hour, day, month, day of the week. "
        "0 2 * * * is every night at two, and 0 * * * 1-5 is hourly on weekdays.",
    )
    enabled = forms.BooleanField(label="On", required=False, initial=True)
