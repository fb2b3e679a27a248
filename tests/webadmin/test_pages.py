"""The parts that every app's pages are made of."""

import pytest
from django import forms
from django.template.loader import render_to_string
from django.views.defaults import server_error

from webadmin.audit.log import audit


@pytest.mark.parametrize(
    ("url", "text"),
    [
        ("/", "There are no servers yet."),
        ("/jobs/", "No job has run yet."),
        ("/jobs/?state=failed", "Nothing matches."),
        ("/jobs/?state=nonsense&page=x&sort=y", "not one of the available choices"),
        ("/audit/", "Nothing has been changed yet."),
        ("/jobs/99999999999999999999/", "There is no such page"),
    ],
)
def test_an_empty_page_says_why(client_of, url, text):
    assert text in client_of("administrator").get(url).text


def test_a_refusal_names_the_role_that_is_needed(client_of):
    assert "This needs the role of administrator." in client_of("viewer").get("/audit/").text


def test_the_error_page_needs_no_database(rf):
    assert "Something went wrong" in server_error(rf.get("/")).text


def test_a_long_table_is_paged_and_its_text_stays_text(client_of):
    for number in range(51):
        audit(None, "changed", f"<i>{number}", before={"name": "<b>"}, after={"name": "new"})
    page = client_of("administrator").get("/audit/?page=2").text
    assert page.count("&lt;i&gt;") == page.count("<del>&lt;b&gt;</del>") == 1


def test_a_refresh_after_the_session_has_ended_leaves_the_page(client_of):
    response = client_of(None).get("/", headers={"HX-Request": "true"})
    assert response["HX-Redirect"] == "/login/"


def test_a_form_marks_the_field_and_gives_the_cause(rf, person):
    class Quota(forms.Form):
        size = forms.IntegerField()
        is_hard = forms.BooleanField(required=False)

    request = rf.get("/")
    request.user = person("user")
    page = render_to_string("core/form.html", {"title": "Q", "form": Quota({"size": "x"})}, request)
    assert all(text in page for text in ("form-control is-invalid", "whole number", "form-check"))
