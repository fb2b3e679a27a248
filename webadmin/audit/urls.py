from django.urls import path

from webadmin.audit import views

app_name = "audit"
urlpatterns = [path("audit/", views.AuditList.as_view(), name="list")]
