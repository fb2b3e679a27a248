from django.urls import path

from cluster.enrolment.exchange import JOIN_PATH, RENEW_PATH
from webadmin.enrolment import views

app_name = "enrolment"
urlpatterns = [
    path(JOIN_PATH, views.join, name="join"),
    path(RENEW_PATH, views.renew, name="renew"),
]
