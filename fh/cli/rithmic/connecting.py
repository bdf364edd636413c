"""The commands that take a new user as far as a login that works."""

import shlex
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import AsJson, ConfigPath, print_json
from fh.cli.menu import examples
from fh.cli.rithmic.common import Feed, sendable, settings_in, show
from fh.errors import Error
from fh.process.signals import Signals
from fh.rithmic.settings import RithmicFeed

app = typer.Typer()


class Capacity(StrEnum):
    PROFESSIONAL = "professional"
    NON_PROFESSIONAL = "non-professional"


AgreementId = Annotated[str, typer.Argument(metavar="ID", callback=sendable, help="From `fh rithmic agreements`.")]
InCapacity = Annotated[Capacity, typer.Option(help="In which you use market data. The exchanges charge by it.")]


@app.command(epilog=examples("rithmic check prod.toml"))
def check(
    config: ConfigPath,
    every_plant: Annotated[bool, typer.Option("--all", help="Also the plants that the feed does not use.")] = False,
    feed: Feed = None,
    as_json: AsJson = False,
) -> None:
    """Try the login step by step, and say what to fix."""
    from fh.rithmic.account.checkup import FAILED, Checkup

    arguments = shlex.join([str(config), *(("--feed", feed) if feed else ())])
    failed = []
    for step in Checkup(settings_in(config, feed), arguments).steps(every_plant=every_plant):
        if step.outcome == FAILED:
            failed.append(step.name)
        if as_json:
            print_json(step._asdict())
        else:
            print(f"{step.outcome:<7}{step.name}: {step.finding}", flush=True)
            if step.remedy:
                print(f"{'':<7}-> {step.remedy}", flush=True)
    if failed:
        raise Error(f"the check failed at: {', '.join(dict.fromkeys(failed))}")


@app.command(epilog=examples("rithmic agreements prod.toml"))
def agreements(config: ConfigPath, feed: Feed = None, as_json: AsJson = False) -> None:
    """List the agreements, and which are accepted."""
    from fh.rithmic.account.agreements import listed, repository

    with repository(settings_in(config, feed)) as enquiry:
        show([each._asdict() for each in listed(enquiry)], as_json)


@app.command(epilog=examples("rithmic agreement prod.toml sim-terms"))
def agreement(
    config: ConfigPath,
    agreement_id: AgreementId,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it as the server has it.")] = None,
    feed: Feed = None,
) -> None:
    """Show an agreement's text."""
    from fh.rithmic.account.agreements import fetch, repository

    with repository(settings_in(config, feed)) as enquiry:
        found = fetch(enquiry, agreement_id)
    if output is not None:
        output.write_bytes(found.document)
    elif found.text is None:
        raise Error(f"{agreement_id} is not text: save it with --output FILE")
    else:
        print(f"{found.title}\n\n{found.text}")


@app.command(epilog=examples("rithmic accept prod.toml sim-terms --capacity professional"))
def accept(config: ConfigPath, agreement_id: AgreementId, capacity: InCapacity, feed: Feed = None) -> None:
    """Show an agreement, and accept it if you confirm."""
    _sign("accept", settings_in(config, feed), agreement_id, capacity)
    print(f"accepted {agreement_id} as a {capacity}")


@app.command(epilog=examples("rithmic certify prod.toml sim-data --capacity non-professional"))
def certify(config: ConfigPath, agreement_id: AgreementId, capacity: InCapacity, feed: Feed = None) -> None:
    """Set your market-data self-certification."""
    _sign("certify", settings_in(config, feed), agreement_id, capacity)
    print(f"certified as a {capacity} under {agreement_id}")


@app.command(epilog=examples("rithmic conformance test.toml"))
def conformance(
    config: ConfigPath,
    seconds: Annotated[float | None, typer.Option(min=0, help="Log out this long after logging in.")] = None,
    feed: Feed = None,
) -> None:
    """Stay logged in for Rithmic's conformance check."""
    from fh.rithmic.account.conformance import stay_logged_in

    settings, signals, until = settings_in(config, feed), Signals(), float("inf")

    def on_login() -> None:
        nonlocal until
        until = until if seconds is None else time.monotonic() + seconds
        print(f"logged in to the order plant as the app {settings.app_name}: tell Rithmic, and wait", flush=True)

    stay_logged_in(settings, on_login, lambda: signals.stopping or time.monotonic() >= until)


def _sign(verb: str, settings: RithmicFeed, agreement_id: str, capacity: Capacity) -> None:
    """No option stands in for the typed words, and they name what is signed, so that `yes` cannot give them."""
    from fh.rithmic.account import agreements

    with agreements.repository(settings) as enquiry:
        found = agreements.fetch(enquiry, agreement_id)
        if found.text is None:
            raise Error(f"{agreement_id} is not text, so it cannot be shown here: {verb} it in R|Trader")
        words = f"{verb} {agreement_id}"
        with enquiry.kept_alive():
            print(f"{found.title}\n\n{found.text}\n", flush=True)
            print(f"This binds you, as a {capacity} user of market data. To go on, type: {words}", file=sys.stderr)
            typed = sys.stdin.readline() if sys.stdin else ""
        if typed.strip() != words:
            raise Error(f"nothing was signed, since you did not type: {words}")
        (agreements.accept if verb == "accept" else agreements.certify)(enquiry, agreement_id, capacity.title())
