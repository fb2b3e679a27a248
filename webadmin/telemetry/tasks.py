from webadmin.jobs.broker import app
from webadmin.telemetry import collecting, upkeep


@app.task(name="telemetry.collect")
def collect() -> None:
    collecting.collect()


@app.task(name="telemetry.roll_up")
def roll_up() -> None:
    upkeep.roll_up()


@app.task(name="telemetry.prune")
def prune() -> None:
    upkeep.prune()
