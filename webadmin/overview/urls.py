from django.urls import path

from webadmin.overview import views

app_name = "overview"
urlpatterns = [path("", views.overview, name="overview")]
