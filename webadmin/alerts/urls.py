from django.urls import path

from webadmin.alerts import views

app_name = "alerts"
urlpatterns = [
    path("alerts/", views.overview, name="list"),
    path("alerts/rules/<slug:kind>/", views.edit_rule, name="rule"),
    path("alerts/silences/add/", views.add_silence, name="silence"),
    path("alerts/silences/<int:pk>/end/", views.end_silence, name="end-silence"),
    path("alerts/recipients/add/", views.add_recipient, name="add-recipient"),
    path("alerts/recipients/<int:pk>/test/", views.test_recipient, name="test-recipient"),
    path("alerts/recipients/<int:pk>/remove/", views.remove_recipient, name="remove-recipient"),
]
