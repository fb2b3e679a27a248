from django.urls import path

from webadmin.backups import target_views, views

app_name = "backups"
urlpatterns = [
    path("backups/", views.BackupList.as_view(), name="list"),
    path("backups/start/", views.start, name="start"),
    path("backups/import/", views.import_tar, name="import"),
    path("backups/<int:pk>/", views.detail, name="detail"),
    path("backups/<int:pk>/restore/", views.restore, name="restore"),
    path("backups/<int:pk>/export/", views.export, name="export"),
    path("backups/<int:pk>/verify/", views.verify, name="verify"),
    path("backups/<int:pk>/delete/", views.delete, name="delete"),
    path("backups/targets/add/", target_views.add, name="add-target"),
    path("backups/targets/<int:pk>/", target_views.detail, name="target"),
    path("backups/targets/<int:pk>/edit/", target_views.edit, name="edit-target"),
    path("backups/targets/<int:pk>/key/", target_views.key, name="key"),
    path("backups/targets/<int:pk>/remove/", target_views.remove, name="remove-target"),
    path("backups/targets/<int:pk>/verify/", target_views.verify, name="verify-target"),
    path("backups/targets/<int:pk>/prune/", target_views.prune, name="prune"),
]
