LEAST_ROLE = {
    "/jobs/start/": "operator",
    "/jobs/adopt/": "administrator",
    "/schedules/": "viewer",
    "/schedules/add/": "operator",
    "/schedules/<int:pk>/": "operator",
    "/schedules/<int:pk>/delete/": "operator",
    "GET /api/v1/schedules": "viewer",
    "POST /api/v1/schedules": "operator",
    "PUT /api/v1/schedules/{id}": "operator",
    "DELETE /api/v1/schedules/{id}": "operator",
}
