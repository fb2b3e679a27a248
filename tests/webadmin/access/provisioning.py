"""The least role that reaches each route. None means that no login is needed."""

LEAST_ROLE = {
    "/servers/_new/over-ssh/": "administrator",
    "/servers/_all/upgrade/": "operator",
    "/servers/<str:name>/ssh/": "administrator",
    "/servers/<str:name>/ssh/trust/": "administrator",
    "/servers/<str:name>/ssh/forget/": "administrator",
    "/servers/<str:name>/start/": "operator",
    "/servers/<str:name>/stop/": "operator",
    "/servers/<str:name>/restart/": "operator",
    "/servers/<str:name>/logs/": "operator",
    "GET /api/v1/ssh-hosts": "viewer",
    "POST /api/v1/ssh-hosts": "administrator",
    "PUT /api/v1/ssh-hosts/{name}": "administrator",
    "DELETE /api/v1/ssh-hosts/{name}": "administrator",
    "POST /api/v1/ssh-hosts/{name}/trust": "administrator",
    "GET /api/v1/servers/{name}/logs": "operator",
}
