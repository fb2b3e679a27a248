from django.contrib.auth import views as auth_views

from webadmin.core.access import Audience, allow


@allow(Audience.ANYONE)
class Login(auth_views.LoginView):
    template_name = "accounts/login.html"


@allow(Audience.USER)
class Logout(auth_views.LogoutView):
    pass
