from django.urls import path

from webadmin.conflicts import views

app_name = "conflicts"
urlpatterns = [
    path("conflicts/", views.index, name="inbox"),
    path("conflicts/_settle/", views.settle_many, name="settle"),
    path("conflicts/<str:name>/<str:id>/", views.detail, name="detail"),
    path("conflicts/<str:name>/<str:id>/<int:number>/", views.download, name="download"),
]
