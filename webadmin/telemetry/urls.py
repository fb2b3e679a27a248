from django.urls import path

from webadmin.telemetry.metrics import metrics

app_name = "telemetry"
urlpatterns = [path("metrics", metrics, name="metrics")]
