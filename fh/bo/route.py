"""Which of BO's servers to dial. The MDAS gives a trading session, which holds at the two FLBS that it names."""

from contextlib import suppress

from fh.bo import wire
from fh.config.settings import Address
from fh.session.protocol import Endpoint, SessionError
from fh.units import printable


class Route:
    """Keeps a session's `endpoints`, in which the one that is dialled is first, and one that has failed is last."""

    def __init__(self, mdas: Address, endpoints: list[Endpoint]) -> None:
        self._mdas = Endpoint(mdas)
        self._endpoints = endpoints
        self._left: Address | None = None  # the FLBS that we last logged out of for a fault of its own
        endpoints[:] = [self._mdas]

    @property
    def is_at_mdas(self) -> bool:
        return self._endpoints[0] is self._mdas

    def redirect(self, reply: wire.Logon) -> None:
        """The MDAS leaves the list, or it would be dialled for as long as both FLBS have a wait to serve."""
        named = [printable(reply.primary), printable(reply.secondary)]
        addresses = []
        for text in named:
            with suppress(ValueError):
                addresses.append(Address.parse(text))
        if not addresses:
            raise SessionError(f"the logon reply names no FLBS as ip:port: it has {named}")
        self._endpoints[:] = map(Endpoint, sorted(addresses, key=lambda address: address == self._left))

    def after_disconnect(self, *, has_failed: bool, has_logged_out: bool) -> None:
        if has_logged_out:  # the trading session is over
            if has_failed:
                self._left = self._endpoints[-1].address
            self._endpoints[:] = [self._mdas]
        elif has_failed and not any(endpoint is self._mdas for endpoint in self._endpoints):
            self._endpoints.insert(-1, self._mdas)
