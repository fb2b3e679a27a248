from django.urls import path

from webadmin.core import views

app_name = "core"
urlpatterns = [path("healthz", views.healthz, name="healthz")]
