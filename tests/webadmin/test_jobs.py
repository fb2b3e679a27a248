import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import msgspec
import pytest
from django.core.exceptions import ValidationError
from django.db import connection, transaction
from django.utils import timezone
from django_celery_beat.models import PeriodicTask
from kombu.exceptions import OperationalError

from tests.demo.harness import eventually
from webadmin.core.access import Audience
from webadmin.core.health import verdict
from webadmin.jobs import kinds, lifecycle, run
from webadmin.jobs.broker import app
from webadmin.jobs.models import Job
from webadmin.jobs.run import JobFailure
from webadmin.jobs.schedules import install_default_schedules


class Target(msgspec.Struct):
    volume: str


@pytest.fixture
def start(queue, monkeypatch):
    """Submits a job of a new kind, which does `work(run)`."""
    monkeypatch.setattr(kinds, "_kinds", dict(kinds._kinds))

    def submit(work, **options):
        declare = kinds.job_kind("trial", Target, title="Try {volume}", **options)
        return lifecycle.submit(declare(lambda run, _: work(run)), Target("root"))

    return submit


def now_is(job):
    return Job.objects.get(pk=job.pk)


def fall_silent(job):
    Job.objects.filter(pk=job.pk).update(heartbeat_at=timezone.now() - timedelta(minutes=5))


def test_a_job_runs_once_however_often_its_message_comes(start, queue):
    def work(run):
        run.log("copied <b>\0\udcff")
        run.progress(1, 4)
        return Target("copy")

    job = start(work)
    assert queue.take() == [("jobs.run", [job.pk])]
    for _ in range(2):
        app.tasks["jobs.run"](job.pk)
    job = now_is(job)
    assert (job.state, job.result, job.percent) == ("succeeded", {"volume": "copy"}, 100)
    assert [line.message for line in job.log.all()] == ["copied <b>\\x00\\xff"]


def test_no_message_leaves_before_its_row_is_committed(start, queue):
    with transaction.atomic():
        start(lambda run: None)
        assert queue.take() == []
    assert len(queue.take()) == 1


def test_of_workers_that_race_for_a_job_one_gets_it(start):
    job, line = start(lambda run: None), threading.Barrier(6)

    def claim(_):
        line.wait()
        try:
            return lifecycle.claim(job.pk)
        finally:
            connection.close()

    with ThreadPoolExecutor(6) as pool:
        assert sum(attempt is not None for attempt in pool.map(claim, range(6))) == 1


def test_a_failure_gives_its_reason_until_a_retry_succeeds(start, queue, person):
    faults = ["the target is full"]

    def work(run):
        if faults:
            raise JobFailure(faults.pop())

    job = start(work)
    queue.work()
    assert (now_is(job).state, now_is(job).error) == ("failed", "the target is full")
    assert "1 job failed" in str(verdict())
    lifecycle.retry(job, person("operator"))
    queue.work()
    assert (now_is(job).state, now_is(job).error) == ("succeeded", "")
    assert "job failed" not in str(verdict())
    with pytest.raises(ValidationError, match="Only a failed or cancelled"):
        lifecycle.retry(job, person("operator"))


def test_a_bug_fails_the_job_without_showing_its_text(start, queue):
    job = start(lambda run: {}["secret"])
    with pytest.raises(KeyError):
        queue.work()
    assert now_is(job).state == "failed"
    assert "secret" not in now_is(job).error


def test_a_cancelled_job_does_not_start(start, queue, person):
    job = start(lambda run: pytest.fail("it ran"))
    lifecycle.cancel(job, person("operator"))
    queue.work()
    assert now_is(job).state == "cancelled"


def test_a_running_job_stops_at_its_next_check(start, queue, person):
    def work(run):
        lifecycle.cancel(run.job, person("operator"))
        run.check()
        pytest.fail("it went on")

    job = start(work)
    queue.work()
    assert now_is(job).state == "cancelled"


def test_a_silent_workers_job_goes_on_elsewhere_and_its_late_word_is_ignored(start, queue):
    job = start(lambda run: [run.job.attempt, run.checkpoint(int)])
    first = lifecycle.claim(job.pk)
    first.save_checkpoint(7)
    queue.take()
    lifecycle.sweep()
    assert now_is(job).state == "running"
    fall_silent(job)
    lifecycle.sweep()
    second = lifecycle.claim(queue.take()[0][1][0])
    lifecycle.execute(first)
    assert now_is(job).state == "running"
    lifecycle.execute(second)
    assert (now_is(job).state, now_is(job).result) == ("succeeded", [2, 7])


def test_a_long_step_keeps_its_heart_beating(start, queue, monkeypatch):
    monkeypatch.setattr(run, "HEARTBEAT_S", 0.01)

    def work(run):
        fall_silent(run.job)
        eventually(lambda: now_is(run.job).heartbeat_at > run.job.started_at)
        lifecycle.sweep()

    job = start(work)
    queue.work()
    assert (now_is(job).state, now_is(job).attempt) == ("succeeded", 1)


def test_a_job_that_keeps_killing_workers_fails(start):
    job = start(lambda run: None)
    while lifecycle.claim(job.pk):
        fall_silent(job)
        lifecycle.sweep()
    assert (now_is(job).state, now_is(job).attempt) == ("failed", lifecycle.MAX_WORKERS_LOST)


def test_a_worker_that_is_stopping_hands_its_job_back(start, monkeypatch):
    monkeypatch.setattr(run, "shutting_down", threading.Event())
    job = start(lambda attempt: (run.shutting_down.set(), attempt.check()))
    lifecycle.execute(lifecycle.claim(job.pk))
    assert (now_is(job).state, now_is(job).workers_lost) == ("queued", 0)


def test_a_lost_message_is_sent_again(start, queue):
    job = start(lambda run: None)
    queue.take()
    lifecycle.sweep()
    assert queue.take() == []
    Job.objects.update(sent_at=timezone.now() - timedelta(minutes=5))
    lifecycle.sweep()
    queue.work()
    assert now_is(job).state == "succeeded"


def test_a_job_submitted_while_the_broker_is_down_runs_later(
    start, queue, monkeypatch, expect_warning
):
    def refuse(*_, **__):
        raise OperationalError("connection refused")

    expect_warning("the broker did not take")
    with monkeypatch.context() as patch:
        patch.setattr(app, "send_task", refuse)
        job = start(lambda run: None)
    lifecycle.sweep()
    queue.work()
    assert now_is(job).state == "succeeded"


def test_the_api_starts_a_job_and_gives_its_result(start, queue, client_of):
    start(lambda run: {"bytes_written": 5})
    api = client_of("operator")
    job = api.post("/api/v1/jobs", {"kind": "trial", "volume": "x"}, "application/json").json()
    assert (job["state"], job["title"]) == ("queued", "Try x")
    queue.work()
    job = api.get(f"/api/v1/jobs/{job['id']}").json()
    assert (job["state"], job["result"]) == ("succeeded", {"bytes_written": 5})


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"kind": "nap"}, "Use one of: "),
        ({"kind": "trial"}, "missing required field `volume`"),
        ({"kind": "trial", "volume": 1}, "Expected `str`"),
        ({"kind": "trial", "volume": "\0"}, "NUL"),
        ({"kind": "trial", "volume": "\udcff"}, "Unicode"),
        ({"kind": "trial", "volume": "x", "colour": "red"}, "takes no colour"),
    ],
)
def test_the_api_names_what_is_wrong_with_a_job(start, client_of, body, cause):
    start(lambda run: None)
    response = client_of("operator").post("/api/v1/jobs", body, "application/json")
    assert response.status_code == 422
    assert cause in response.json()["detail"]
    assert Job.objects.count() == 1


def test_a_kind_can_be_kept_for_administrators(start, client_of):
    job, api = start(lambda run: None, audience=Audience.ADMINISTRATOR), client_of("operator")
    body = {"kind": "trial", "volume": "x"}
    for url in ("/api/v1/jobs", f"/api/v1/jobs/{job.pk}/cancel", f"/jobs/{job.pk}/cancel/"):
        assert api.post(url, body, "application/json").status_code == 403


def test_default_schedules_name_real_tasks_and_keep_edits(site):
    install_default_schedules()
    PeriodicTask.objects.filter(task="jobs.tidy").update(enabled=False)
    install_default_schedules()
    assert PeriodicTask.objects.get(task="jobs.tidy").enabled is False
    assert PeriodicTask.objects.get(task="inventory.poll").interval.every == 5
    assert set(PeriodicTask.objects.values_list("task", flat=True)) <= set(app.tasks)
