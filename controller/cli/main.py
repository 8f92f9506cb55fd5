"""The entry point of `stillwell`."""

from controller.cli.check import check
from controller.cli.probe import probe
from controller.cli.run import run
from controller.cli.schema import schema
from controller.cli.send_test import send_test
from controller.cli.shell import application, launch
from controller.cli.users import users

app = application("Keeps a network of water tanks balanced and inside their level limits, over Modbus.")
for command in (check, probe, run, schema, send_test):
    app.command()(command)
app.add_typer(users, name="users")


def main() -> None:
    launch(app)
