import pytest


@pytest.fixture(params=["a first", "b first"])
def meet(request):
    """Reconnects two laptops, in each order. Gives them back, the earlier first."""

    def reconnect(a, b):
        earlier, later = (a, b) if request.param == "a first" else (b, a)
        earlier.send()
        later.sync()
        earlier.refresh()
        return earlier, later

    return reconnect
