"""Damages what the order and PnL plants send, inside whole WebSocket frames."""

import itertools
import random
from collections import deque
from contextlib import suppress
from unittest.mock import patch

from fh.rithmic.connection.framing import Malformed, decode, encode
from fh.rithmic.connection.plant import REPLIES
from fh.rithmic.connection.schema import Message
from fh.sim.rithmic.client import Client
from tools.fuzz.mutation import Outcomes, mutate
from tools.simulation.accounts import AccountRig, Follower

INPUTS_PER_PROCESS = 1000
TWINS = 24  # of a push, as making one costs more than reading it


def accounts(rng: random.Random) -> Outcomes:
    """The process is restarted now and then, so that it reads back what it has published."""
    rig = AccountRig(rng.randrange(1000), rate=40, accounts=("A", "B"), audit_interval=1, timeout=1)
    rig.gateway.violations = []  # apart from the venue's: a damaged id is sent back in requests
    rig.broker.activity = 0.3
    followers = [Follower(account) for account in rig.accounts.values()]
    outcomes: deque[str] = deque()

    def send(client: Client, message: Message) -> None:
        payload, is_reply, mutants = encode(message, prefixed=False), type(message) in REPLIES, []
        if message.template_id >= 300 and rng.random() < (0.1 if is_reply else 0.5):
            for _ in range(4 if is_reply else TWINS):
                with suppress(Malformed):  # which would only end the connection
                    decode(mutant := mutate(rng, payload), type(message))
                    mutants.append(mutant)
                    outcomes.append("reply" if is_reply else "push")
        for each in mutants or [payload]:
            client.socket.send(each)

    with patch.object(Client, "send", send), suppress(GeneratorExit):
        for count in itertools.count(1):
            while not outcomes:
                rig.step()
                for follower in followers:
                    follower.read()
            if count % INPUTS_PER_PROCESS == 0:
                rig.start()
            yield outcomes.popleft()
