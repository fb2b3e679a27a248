"""The least role that reaches each route. None means that no login is needed."""

LEAST_ROLE = {
    "/install.py": None,
    "/install/wheel": None,
    "/servers/_new/command/": "administrator",
    "/servers/<str:name>/invite/": "administrator",
    "/servers/<str:name>/progress/": "administrator",
    "/laptops/_new/command/": "user",
    "/laptops/<str:name>/invite/": "user",
    "/laptops/<str:name>/progress/": "user",
    "POST /api/v1/enrolment/servers": "administrator",
    "POST /api/v1/enrolment/servers/{name}/token": "administrator",
    "POST /api/v1/enrolment/devices": "user",
    "POST /api/v1/enrolment/devices/{name}/token": "user",
}
