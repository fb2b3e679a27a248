from django.http import HttpRequest
from django.template.loader import render_to_string

from webadmin.accounts.models import User
from webadmin.core.access import user_of
from webadmin.core.panels import panel
from webadmin.inventory import state
from webadmin.inventory.devices import may_enrol
from webadmin.inventory.models import Volume


@panel(User, order=10)
def belongings(request: HttpRequest, person: User) -> str:
    laptops = state.devices_visible_to(user_of(request)).filter(user=person)
    context = {
        "person": person,
        "home": Volume.objects.filter(home_of=person).first(),
        "laptops": state.live_devices(state.live_servers(), laptops),
        "may_enrol": may_enrol(user_of(request), person),
    }
    return render_to_string("inventory/belongings.html", context, request)
