"""Pages that make one change. The change is a function, which the API calls too.

It raises ValidationError, and an error keyed by the name of a field is shown at that field.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from django import forms
from django.core.exceptions import NON_FIELD_ERRORS, ValidationError
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import render

from cluster.commands import parse_size
from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name

Cleaned = dict[str, Any]


def posted(request: HttpRequest) -> QueryDict | None:
    return request.POST if request.method == "POST" else None


def form_page(
    request: HttpRequest,
    form: forms.BaseForm,
    act: Callable[[Cleaned], HttpResponse],
    template: str = "core/form.html",
    **context: object,
) -> HttpResponse:
    """`context` is what `core/form.html` takes."""
    if form.is_valid():
        try:
            return act(form.cleaned_data)
        except ValidationError as error:
            for name, causes in error.update_error_dict({}).items():
                form.add_error(name if name in form.fields else None, ValidationError(causes))
    return render(request, template, {"form": form, **context})


def confirm_page(
    request: HttpRequest, act: Callable[[], HttpResponse], *, typing: str = "", **context: object
) -> HttpResponse:
    """Asks before a loss, which `explanation` names. With `typing`, that word must be typed."""
    form = forms.Form(posted(request))
    if typing:
        form.fields["confirmation"] = forms.CharField(
            label=f"Type {typing} to confirm", widget=forms.TextInput({"autocomplete": "off"})
        )

    def confirmed(cleaned: Cleaned) -> HttpResponse:
        if cleaned.get("confirmation", "") != typing:
            raise ValidationError({"confirmation": f"That is not {typing}."})
        return act()

    return form_page(request, form, confirmed, "core/form.html", is_destructive=True, **context)


@contextmanager
def blaming(field: str) -> Iterator[None]:
    """Puts down to one field whatever is refused inside."""
    try:
        yield
    except ValidationError as error:
        causes = error.update_error_dict({})
        if NON_FIELD_ERRORS not in causes:
            raise
        raise ValidationError({field: error.messages}) from None


def name_field(help_text: str) -> forms.CharField:
    return forms.CharField(
        max_length=MAX_NAME_CHARACTERS,
        validators=[validate_name],
        help_text=help_text,
        widget=forms.TextInput({"autofocus": True, "autocomplete": "off"}),
    )


class SizeField(forms.CharField):
    """Bytes, written as 500M or 10G. Empty is 0."""

    def prepare_value(self, value: object) -> object:
        if not isinstance(value, int):
            return value
        for power, unit in ((40, "T"), (30, "G"), (20, "M"), (10, "K")):
            if value % (1 << power) == 0:
                return f"{value >> power}{unit}" if value else ""
        return value

    def clean(self, value: object) -> int:
        try:
            return parse_size(super().clean(value) or "0")
        except ValueError as error:
            raise ValidationError(f"{error}.") from None
