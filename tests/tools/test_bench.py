import json
import sys
from types import SimpleNamespace

from tools.bench.__main__ import main
from tools.bench.measure import Figure, check


def test_a_group_that_fails_is_reported_and_the_others_still_run(monkeypatch, capsys):
    def fails():
        yield Figure("before", 1, "s")
        check(False, "messages were lost")

    for group, measure in (("sustained", fails), ("bo", lambda: [Figure("after", 2, "s")])):
        monkeypatch.setitem(sys.modules, f"tools.bench.{group}", SimpleNamespace(measure=measure))
    monkeypatch.setattr(sys, "argv", ["bench", "sustained", "bo", "--json"])
    assert main() == 1
    results = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert (list(results), "messages were lost" in results["sustained"]["failed"]) == (
        ["sustained", "before", "after"],
        True,
    )
