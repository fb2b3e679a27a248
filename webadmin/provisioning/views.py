from dataclasses import fields

from django import forms
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.enrolment import release
from webadmin.inventory.models import Server
from webadmin.jobs.kinds import JobKind
from webadmin.jobs.lifecycle import submit
from webadmin.provisioning import hosts, job_kinds, operations
from webadmin.provisioning.forms import AccessForm, NewServerForm, StopForm, UpgradeForm
from webadmin.provisioning.models import SshHost
from webadmin.provisioning.ssh import open_shell


@allow(Audience.ADMINISTRATOR)
@sensitive_post_parameters()
def add(request: HttpRequest) -> HttpResponse:
    form = NewServerForm(posted(request))

    def act(cleaned: Cleaned) -> HttpResponse:
        name, addresses = cleaned["name"], cleaned["addresses"]
        hosts.propose_server(user_of(request), name, form.access(), form.secret(), addresses)
        return redirect("provisioning:trust", name)

    return form_page(
        request,
        form,
        act,
        "provisioning/access.html",
        title="Add a server",
        is_new=True,
        pending=SshHost.objects.filter(server=None),
        cancel_url=reverse("inventory:servers"),
    )


@allow(Audience.ADMINISTRATOR)
@sensitive_post_parameters()
def access(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)
    known = SshHost.objects.filter(server=server).values(*(f.name for f in fields(hosts.Access)))
    form = AccessForm(posted(request), initial=known.first())

    def act(cleaned: Cleaned) -> HttpResponse:
        hosts.propose_access(user_of(request), server, form.access(), form.secret())
        return redirect("provisioning:trust", name)

    title, back = f"SSH access to {name}", server.get_absolute_url()
    return form_page(request, form, act, "provisioning/access.html", title=title, cancel_url=back)


@allow(Audience.ADMINISTRATOR)
def trust(request: HttpRequest, name: str) -> HttpResponse:
    host = page_subject(SshHost.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        job = hosts.trust(user_of(request), host, request.POST.get("fingerprint", ""))
        return redirect(job) if job else redirect("inventory:server", name)

    form, title = forms.Form(posted(request)), f"Is this {host.hostname}?"
    return form_page(request, form, act, "provisioning/trust.html", title=title, host=host)


@allow(Audience.ADMINISTRATOR)
def forget(request: HttpRequest, name: str) -> HttpResponse:
    host = page_subject(SshHost.objects.all(), name)
    back = host.server.get_absolute_url() if host.server else reverse("provisioning:add")

    def act() -> HttpResponse:
        hosts.forget(user_of(request), host)
        return redirect(back)

    return confirm_page(
        request,
        act,
        title=f"Forget the SSH access to {name}",
        explanation="Its key or password is erased here. Nothing changes on the machine.",
        submit="Forget it",
        cancel_url=back,
    )


@allow(Audience.OPERATOR)
def start(request: HttpRequest, name: str) -> HttpResponse:
    back = page_subject(Server.objects.all(), name).get_absolute_url()

    def act(cleaned: Cleaned) -> HttpResponse:
        return redirect(submit(job_kinds.start, job_kinds.OnServer(name), user_of(request)))

    form = forms.Form(posted(request))
    return form_page(request, form, act, title=f"Start {name}", submit="Start", cancel_url=back)


@allow(Audience.OPERATOR)
def stop(request: HttpRequest, name: str) -> HttpResponse:
    return _stopping_page(request, name, job_kinds.stop, "Stop")


@allow(Audience.OPERATOR)
def restart(request: HttpRequest, name: str) -> HttpResponse:
    return _stopping_page(request, name, job_kinds.restart, "Restart")


@allow(Audience.OPERATOR)
def upgrade(request: HttpRequest) -> HttpResponse:
    wheel = release.wheel()
    managed = Server.objects.filter(ssh_host__is_trusted=True)
    behind = list(managed.exclude(ssh_host__build=wheel.build))

    def act(cleaned: Cleaned) -> HttpResponse:
        arguments = job_kinds.Upgrade([each.name for each in cleaned["servers"]], cleaned["force"])
        return redirect(submit(job_kinds.upgrade, arguments, user_of(request)))

    return form_page(
        request,
        UpgradeForm(posted(request), initial={"servers": behind}),
        act,
        "provisioning/upgrade.html",
        title="Upgrade servers",
        wheel=wheel,
        has_managed=managed.exists(),
        command=release.command("server"),
        submit="Upgrade",
        cancel_url=reverse("inventory:servers"),
    )


@allow(Audience.OPERATOR)
@require_safe
def logs(request: HttpRequest, name: str) -> HttpResponse:
    context: dict[str, object] = {"server": page_subject(Server.objects.all(), name)}
    try:
        with open_shell(job_kinds.managed(name)[0]) as shell:
            context["lines"] = shell.logs()
    except ValidationError as error:
        context["cause"] = " ".join(error.messages)
    return render(request, "provisioning/logs.html", context)


def _stopping_page(
    request: HttpRequest, name: str, kind: JobKind[job_kinds.Stopping], verb: str
) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        return redirect(submit(kind, job_kinds.Stopping(name, cleaned["force"]), user_of(request)))

    return form_page(
        request,
        StopForm(posted(request)),
        act,
        title=f"{verb} {name}",
        explanation=operations.objection(server)
        or "Its volumes stay in service. A job waits until other replicas have all of its changes.",
        submit=verb,
        is_destructive=True,
        cancel_url=server.get_absolute_url(),
    )
