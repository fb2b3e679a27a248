from django.urls import path

from webadmin.maintenance import views

app_name = "maintenance"
urlpatterns = [
    path("jobs/start/", views.start, name="start"),
    path("jobs/adopt/", views.adopt, name="adopt"),
    path("schedules/", views.schedules, name="schedules"),
    path("schedules/add/", views.edit, name="add"),
    path("schedules/<int:pk>/", views.edit, name="edit"),
    path("schedules/<int:pk>/delete/", views.delete, name="delete"),
]
