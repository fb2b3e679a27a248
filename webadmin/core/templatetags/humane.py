"""Filters and tags that every template has without loading them."""

import re
from datetime import datetime

from django import template
from django.db.models import Model
from django.utils import timezone
from django.utils.html import escape, format_html
from django.utils.safestring import SafeString, mark_safe

from cluster import commands
from webadmin.core.access import Audience
from webadmin.core.panels import panels_for

register = template.Library()
register.filter("printable", commands.printable)
register.filter("plural", commands.plural)

_DATED_AFTER_S = 60 * 86400
_TONES = {
    "success": ("up", "connected", "in step", "succeeded", "verified", "active"),
    "primary": ("running", "filling", "catching up", "weak"),
    "warning": ("leaving", "warning"),
    "danger": (
        "unreachable",
        "failed",
        "revoked",
        "diverged",
        "damaged",
        "missing",
        "error",
        "expired",
    ),
}
_TONE_OF = {state: tone for tone, states in _TONES.items() for state in states}


@register.filter
def size(size_bytes: float | None) -> str:
    return "\N{EM DASH}" if size_bytes is None else commands.humane_size(size_bytes)


@register.filter
def rate(rate_bps: float | None) -> str:
    return "\N{EM DASH}" if rate_bps is None else commands.humane_rate(rate_bps)


@register.filter
def ago(moment: datetime | None) -> str:
    """Also "in 3 days", for a moment to come. A distant one is given by its date."""
    if moment is None:
        return "never"
    age_s = (timezone.now() - moment).total_seconds()
    text = commands.humane_age(age_s) if age_s > -5 else f"in {commands.humane_duration(-age_s)}"
    if abs(age_s) > _DATED_AFTER_S:
        text = f"{moment.day} {moment:%b %Y}"
    exact = f"{moment:%Y-%m-%d %H:%M:%S %Z}"
    return format_html('<time datetime="{}" title="{}">{}</time>', moment.isoformat(), exact, text)


@register.filter
def badge(state: str, tone: str = "") -> SafeString:
    """A state, in its usual colour unless one of Bootstrap's is named."""
    tone = tone or _TONE_OF.get(state.lower(), "secondary")
    return format_html(
        '<span class="state bg-{0}-subtle text-{0}-emphasis">{1}</span>', tone, state
    )


@register.filter
def with_code(text: str) -> SafeString:
    """Shows what is between backticks as code."""
    return mark_safe(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text)))


@register.filter
def link(thing: object) -> SafeString:
    """An object's name, leading to its page if it has one."""
    if locate := getattr(thing, "get_absolute_url", None):
        return format_html('<a href="{}">{}</a>', locate(), str(thing))
    return escape(str(thing))


@register.filter
def is_at_least(user: object, role: str) -> bool:
    return Audience[role.upper()].admits(user)


@register.simple_tag
def icon(name: str) -> SafeString:
    return format_html('<i class="bi bi-{}" aria-hidden="true"></i>', name)


@register.simple_tag(takes_context=True)
def panels(context: template.Context, subject: Model) -> SafeString:
    """What other apps add to the subject's page."""
    return mark_safe("".join(panels_for(context["request"], subject)))
