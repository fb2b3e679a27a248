from django.urls import path

from webadmin.accounts.views import groups, own, users

app_name = "accounts"
urlpatterns = [
    path("login/", own.Login.as_view(), name="login"),
    path("logout/", own.Logout.as_view(), name="logout"),
    path("password/", own.password, name="password"),
    path("tokens/", own.tokens, name="tokens"),
    path("tokens/_new/", own.add_token, name="add-token"),
    path("tokens/<int:pk>/revoke/", own.revoke_token, name="revoke-token"),
    path("users/", users.UserList.as_view(), name="users"),
    path("users/_new/", users.add, name="add-user"),
    path("users/<str:name>/", users.detail, name="user"),
    path("users/<str:name>/edit/", users.edit, name="edit-user"),
    path("users/<str:name>/password/", users.password, name="set-password"),
    path("users/<str:name>/delete/", users.delete, name="delete-user"),
    path("groups/", groups.GroupList.as_view(), name="groups"),
    path("groups/_new/", groups.add, name="add-group"),
    path("groups/<str:name>/edit/", groups.edit, name="edit-group"),
    path("groups/<str:name>/delete/", groups.delete, name="delete-group"),
]
