import secrets
from datetime import timedelta

from django.contrib import messages
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.utils import timezone
from django.views.decorators.http import require_POST

from webadmin.alerts.conditions import CONDITIONS
from webadmin.alerts.delivery import send_test
from webadmin.alerts.forms import RecipientForm, RuleForm, SilenceForm
from webadmin.alerts.judging import rules
from webadmin.alerts.models import Alert, Recipient, Silence
from webadmin.audit.log import audit, audited, snapshot
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.sealing import seal

_SHOWN = 100
_SHOWN_CLEARED = 10


@allow(Audience.VIEWER)
def overview(request: HttpRequest) -> HttpResponse:
    silences = list(Silence.objects.filter(until__gt=timezone.now()))
    raised = Alert.objects.raised()
    context = {
        "title": "Alerts",
        "raised": [(a, any(each.covers(a) for each in silences)) for a in raised[:_SHOWN]],
        "unshown": max(raised.count() - _SHOWN, 0),
        "cleared": Alert.objects.exclude(cleared_at=None).order_by("-cleared_at")[:_SHOWN_CLEARED],
        "rules": [(CONDITIONS[kind], rule) for kind, rule in rules().items()],
        "silences": [(each, CONDITIONS.get(each.kind)) for each in silences],
        "recipients": Recipient.objects.all(),
    }
    return render(request, "alerts/list.html", context)


@allow(Audience.OPERATOR)
def edit_rule(request: HttpRequest, kind: str) -> HttpResponse:
    if (rule := rules().get(kind)) is None:
        raise Http404("No alert has that name.")
    form = RuleForm(posted(request), initial=dict(snapshot(rule)))
    form.fields["threshold"].label = f"Threshold: {CONDITIONS[kind].measure}"

    def save(cleaned: Cleaned) -> HttpResponse:
        with audited(user_of(request), "changed", rule):
            for name, value in cleaned.items():
                setattr(rule, name, value)
            rule.save()
        return redirect("alerts:list")

    title = CONDITIONS[kind].title
    return form_page(request, form, save, title=title, cancel_url=reverse("alerts:list"))


@allow(Audience.OPERATOR)
def add_silence(request: HttpRequest) -> HttpResponse:
    def save(cleaned: Cleaned) -> HttpResponse:
        until, user = timezone.now() + timedelta(hours=cleaned.pop("hours")), user_of(request)
        silence = Silence.objects.create(until=until, author=user.username, **cleaned)
        audit(user, "created", silence, after=snapshot(silence))
        return redirect("alerts:list")

    return form_page(
        request,
        SilenceForm(posted(request), initial=request.GET.dict()),
        save,
        title="Silence alerts",
        explanation="They still show here. One that outlasts the silence is sent then.",
        submit="Silence",
        cancel_url=reverse("alerts:list"),
    )


@allow(Audience.OPERATOR)
@require_POST
def end_silence(request: HttpRequest, pk: int) -> HttpResponse:
    silence = get_object_or_404(Silence, pk=pk)
    audit(user_of(request), "ended", silence, before=snapshot(silence))
    silence.delete()
    return redirect("alerts:list")


@allow(Audience.ADMINISTRATOR)
def add_recipient(request: HttpRequest) -> HttpResponse:
    def save(cleaned: Cleaned) -> HttpResponse:
        recipient, secret = Recipient(label=cleaned["address"]), secrets.token_hex(32)
        if "host" in cleaned:
            recipient.label = cleaned["host"]
            recipient.sealed_url = seal(cleaned["address"].encode())
            recipient.sealed_secret = seal(secret.encode())
        recipient.save()
        audit(user_of(request), "created", recipient, after=snapshot(recipient))
        if not recipient.is_webhook:
            return redirect("alerts:list")
        return render(request, "alerts/secret.html", {"title": "Webhook added", "secret": secret})

    return form_page(
        request,
        RecipientForm(posted(request)),
        save,
        title="Add a recipient",
        explanation="It hears of each alert that is raised or cleared from now on."
        " E-mail needs `EMAIL_URL` in the environment of the control plane.",
        submit="Add",
        cancel_url=reverse("alerts:list"),
    )


@allow(Audience.ADMINISTRATOR)
@require_POST
def test_recipient(request: HttpRequest, pk: int) -> HttpResponse:
    recipient = get_object_or_404(Recipient, pk=pk)
    if error := send_test(recipient):
        messages.error(request, f"The test did not reach {recipient}: {error}.")
    else:
        Recipient.objects.filter(pk=pk).update(busy_until=None)
        messages.success(request, f"A test went to {recipient}.")
    return redirect("alerts:list")


@allow(Audience.ADMINISTRATOR)
def remove_recipient(request: HttpRequest, pk: int) -> HttpResponse:
    recipient = get_object_or_404(Recipient, pk=pk)

    def remove() -> HttpResponse:
        audit(user_of(request), "deleted", recipient, before=snapshot(recipient))
        recipient.delete()
        return redirect("alerts:list")

    return confirm_page(
        request,
        remove,
        title=f"Remove {recipient}",
        explanation="It will hear of no more alerts, not even those that it is still owed.",
        submit="Remove",
        cancel_url=reverse("alerts:list"),
    )
