"""The least role that reaches each route. None means that no login is needed."""

LEAST_ROLE = {
    "/files/": "user",
    "/files/<str:name>/": "user",
    "/files/<str:name>/history/": "user",
    "/files/<str:name>/snapshots/": "user",
    "/files/<str:name>/acl/": "user",
    "/files/<str:name>/download/": "user",
    "/conflicts/": "user",
    "/conflicts/_settle/": "user",
    "/conflicts/<str:name>/<str:id>/": "user",
    "/conflicts/<str:name>/<str:id>/<int:number>/": "user",
    "GET /api/v1/volumes/{name}/files": "user",
    "GET /api/v1/volumes/{name}/content": "user",
    "GET /api/v1/volumes/{name}/history": "user",
    "GET /api/v1/volumes/{name}/snapshots": "user",
    "GET /api/v1/volumes/{name}/acl": "user",
    "PATCH /api/v1/volumes/{name}/acl": "user",
    "GET /api/v1/conflicts": "user",
    "POST /api/v1/conflicts/settle": "user",
    "GET /api/v1/conflicts/{name}/{id}": "user",
    "GET /api/v1/conflicts/{name}/{id}/versions/{number}": "user",
}
