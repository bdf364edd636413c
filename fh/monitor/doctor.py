"""Checks a host against a config, and says how to fix what it finds."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address
from itertools import combinations
from typing import Literal

from fh.citrius.multicast.interfaces import interface_name
from fh.citrius.multicast.xdp.attachment import MAX_QUEUES, QUEUE_BYTES
from fh.citrius.settings import RECEIVE_BUFFER_BYTES, CitriusFeed, Line
from fh.config.accounts import ledger_bytes
from fh.config.loader import Config
from fh.errors import Error
from fh.layout import feed_segment
from fh.monitor.host import HostFacts

CPU = "sys/devices/system/cpu"
REVERSE_PATH = ("off", "strict, which drops multicast from a sender with no route back", "loose")
USUAL_SEGMENT_BYTES = 128 << 20
XDP_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_BPF": 39}
# As in the receiver.
MAX_NIC_LEAD_SECONDS = 0.01
MAX_DIRECT_LINES = 4

Level = Literal["ok", "warn", "fail"]


@dataclass(frozen=True)
class Finding:
    level: Level
    subject: str
    found: str
    fix: str = ""


def _finding(is_well: object, level: Level, subject: str, found: str, fix: str) -> Finding:
    return Finding("ok", subject, found) if is_well else Finding(level, subject, found, fix)


def _lines(feed: CitriusFeed) -> list[Line]:
    return [line for channel in feed.lines for side in "ab" if (line := feed.line(channel, side))]


class Doctor:
    """A `fail` will stop a feed or lose data. A `warn` costs latency, or may not apply."""

    def __init__(self, host: HostFacts, config: Config | None) -> None:
        self._host = host
        self._config = config
        self._feeds = config.feeds if config else {}
        self._multicast = {name: feed for name, feed in self._feeds.items() if isinstance(feed, CitriusFeed)}
        self._pinned = {name: feed.cpu for name, feed in self._feeds.items() if feed.cpu is not None}

    def findings(self) -> Iterator[Finding]:
        if self._multicast or not self._config:
            yield from self._network()
        for name, feed in self._multicast.items():
            yield from self._interfaces(name, feed)
            yield from self._busy_polling(name, feed)
            if feed.xdp:
                yield from self._xdp(name, feed)
        yield from self._memory()
        yield from self._processors()
        yield from self._throttling()
        synchronised = self._host.is_clock_synchronised()
        found = "synchronised" if synchronised else "not synchronised, so latency from the exchange means nothing"
        yield _finding(synchronised, "warn", "clock", found, "run ptp4l and phc2sys, or chrony")

    def _network(self) -> Iterator[Finding]:
        host = self._host
        wanted = max((feed.receive_buffer_bytes for feed in self._multicast.values()), default=RECEIVE_BUFFER_BYTES)
        if (most := host.sysctl("net/core/rmem_max")) is not None:
            found = f"{most:,} bytes; receivers ask for {wanted:,}"
            yield _finding(most >= wanted, "warn", "rmem_max", found, f"sysctl -w net.core.rmem_max={wanted}")
        if (groups := host.sysctl("net/ipv4/igmp_max_memberships")) is not None:
            found = f"{groups} groups for each socket, and each line has a socket of its own"
            yield _finding(groups >= 1, "fail", "IGMP", found, "sysctl -w net.ipv4.igmp_max_memberships=20")
        if host.sysctl("net/ipv4/igmp_max_msf") == 0:
            yield Finding("warn", "IGMP", "source-specific joins are off", "sysctl -w net.ipv4.igmp_max_msf=10")
        if not self._multicast:
            yield self._reverse_path("default")

    def _reverse_path(self, interface: str, senders: Iterable[IPv4Address | None] = (None,)) -> Finding:
        """The kernel takes the larger of the interface's setting and `all`. A sender of None may be any host."""
        mode = max(self._host.sysctl("net/ipv4/conf", scope, "rp_filter") or 0 for scope in ("all", interface))
        found = f"{interface}: {REVERSE_PATH[min(mode, 2)]}"
        fix = f"sysctl -w net/ipv4/conf/all/rp_filter=0 net/ipv4/conf/{interface}/rp_filter=0"
        routes = self._host.routes()
        for sender in senders if mode == 2 else ():
            if not any(sender in route if sender else route.prefixlen == 0 for route in routes):
                lacking = f"none to {sender}" if sender else "no default route"
                found += f", which drops a sender with no route, and there is {lacking}"
                return Finding("warn", "rp_filter", found, f"add a route to the sender, or {fix}")
        return _finding(mode != 1, "warn", "rp_filter", found, fix)

    def _interfaces(self, feed_name: str, feed: CitriusFeed) -> Iterator[Finding]:
        senders: dict[str | None, list[IPv4Address | None]] = defaultdict(list)  # by interface
        for line in _lines(feed):
            if IPv4Address(line.address.host).is_multicast:
                senders[line.interface].append(line.sender)
        if not feed.lines:
            senders[feed.interface_a].append(feed.sender_a)
            senders[feed.interface_b].append(feed.sender_b)
        for interface in sorted(senders, key=str):
            if interface is None:
                found = f"{feed_name} leaves it to the routing table where to join"
                yield Finding("warn", "interface", found, "set interface_a and interface_b")
                yield self._reverse_path("default", senders[interface])
                continue
            try:
                name = interface_name(interface)
            except Error as error:
                yield Finding("fail", "interface", str(error), f"correct it in feeds.{feed_name}")
                continue
            state = self._host.text(f"sys/class/net/{name}/operstate") or "unknown"
            is_up = state in ("up", "unknown")
            yield _finding(is_up, "fail", "interface", f"{name}: link is {state}", f"ip link set {name} up")
            yield self._reverse_path(name, senders[interface])
            if feed.timestamps == "hardware":
                yield self._nic_clock(name)
            if feed.xdp:
                yield from self._xdp_interface(name)
            if feed.cpu is not None:
                yield from self._placement(name, feed.cpu)

    def _xdp(self, feed_name: str, feed: CitriusFeed) -> Iterator[Finding]:
        release = self._host.text("proc/sys/kernel/osrelease")
        version = tuple(map(int, re.findall(r"\d+", release)[:2]))
        yield _finding(version >= (6, 4), "fail", "AF_XDP", f"Linux {release}", "use Linux 6.4 or later")
        if feed.xdp == "generic" and version < (6, 15):
            found = "before Linux 6.15, feeds that share an interface in generic mode may be given the same frame"
            yield Finding("warn", "AF_XDP", found, "see that this kernel has the fix for CVE-2025-37920")
        held = re.search(r"CapEff:\s*(\w+)", self._host.text("proc/self/status"))
        lacking = [name for name, bit in XDP_CAPABILITIES.items() if not (held and int(held[1], 16) >> bit & 1)]
        found = f"this shell lacks {', '.join(lacking)}" if lacking else "this shell has the capabilities"
        yield _finding(not lacking, "warn", "AF_XDP", found, "give the unit systemd/xdp.conf as a drop-in")
        for name, other in self._multicast.items():
            theirs = {line[:2] for line in _lines(other) if name != feed_name}
            for address, _ in {line[:2] for line in _lines(feed)} & theirs:
                found = f"{feed_name} takes {address} from the kernel, so {name} will never hear it"
                yield Finding("fail", "AF_XDP", found, "give the line to one feed, or leave xdp out of both")

    def _xdp_interface(self, interface: str) -> Iterator[Finding]:
        if any(name.startswith("upper_") for name in self._host.names(f"sys/class/net/{interface}")):
            found = f"{interface} may carry VLANs, whose datagrams pass for ours if the NIC strips their tags"
            yield Finding("warn", "AF_XDP", found, f"ethtool -K {interface} rxvlan off")
        queues = sum(name.startswith("rx-") for name in self._host.names(f"sys/class/net/{interface}/queues"))
        found = f"{interface} has {queues} receive queues, and each locks {QUEUE_BYTES >> 20} MiB"
        yield _finding(queues <= MAX_QUEUES, "fail", "AF_XDP", found, f"ethtool -L {interface} combined {MAX_QUEUES}")

    def _nic_clock(self, interface: str) -> Finding:
        lead = self._host.nic_clock_lead(interface)
        if lead is None:
            found = f"{interface} has no clock that this user can read, so its stamps may go unused"
            return Finding("warn", "NIC clock", found, f"run this as root, and see `ethtool -T {interface}`")
        found = f"{interface} is {lead:+.3f} s from the host; beyond {MAX_NIC_LEAD_SECONDS} s its stamps are ignored"
        fix = f"ptp4l keeps a NIC on TAI, 37 s ahead. Keep it on UTC: phc2sys -s CLOCK_REALTIME -c {interface} -O 0"
        return _finding(abs(lead) < MAX_NIC_LEAD_SECONDS, "warn", "NIC clock", found, fix)

    def _busy_polling(self, feed_name: str, feed: CitriusFeed) -> Iterator[Finding]:
        """The socket's option counts only where the receiver reads each socket in turn. epoll goes by the sysctl."""
        if feed.busy_poll_us and not (feed.spins and 0 < len(_lines(feed)) <= MAX_DIRECT_LINES):
            microseconds = self._host.sysctl("net/core/busy_poll") or 0
            found = f"{feed_name} may wait in epoll, which polls for net.core.busy_poll = {microseconds} µs"
            fix = f"sysctl -w net.core.busy_poll={feed.busy_poll_us}"
            yield _finding(microseconds, "warn", "busy poll", found, fix)

    def _throttling(self) -> Iterator[Finding]:
        runtime, period = (self._host.sysctl(f"kernel/sched_rt_{name}_us") or 0 for name in ("runtime", "period"))
        pause_ms = (period - runtime) / 1000 if runtime >= 0 else 0
        for name, feed in self._feeds.items():
            if feed.spins and feed.realtime_priority:
                found = f"{name} spins in real time, and may be stopped for {pause_ms:g} ms in each {period / 1e6:g} s"
                fix = "drop realtime_priority; or, on an isolated CPU, sysctl -w kernel.sched_rt_runtime_us=-1"
                yield _finding(not pause_ms, "warn", "throttling", found, fix)

    def _placement(self, interface: str, cpu: int) -> Iterator[Finding]:
        host, device = self._host, f"sys/class/net/{interface}/device"
        if (node := host.number(f"{device}/numa_node")) not in (None, -1):
            near = f"sys/devices/system/node/node{node}/cpulist"
            found = f"{interface} is on node {node}, whose CPUs are {host.text(near)}; the receiver has {cpu}"
            yield _finding(cpu in host.cpus(near), "warn", "NUMA", found, "pin the feed to one of those CPUs")
        if interrupts := host.names(f"{device}/msi_irqs"):
            clashing = [irq for irq in interrupts if cpu in host.cpus(f"proc/irq/{irq}/smp_affinity_list")]
            found = f"{len(clashing)} of {interface}'s {len(interrupts)} interrupts may land on CPU {cpu}"
            fix = f"stop irqbalance, and write a nearby CPU to /proc/irq/{{{','.join(clashing)}}}/smp_affinity_list"
            yield _finding(not clashing, "warn", "interrupts", found, fix)

    def _memory(self) -> Iterator[Finding]:
        host = self._host
        needed = sum(feed.layout().size + ledger_bytes(feed) for feed in self._feeds.values()) or USUAL_SEGMENT_BYTES
        room = host.shared_memory_room(feed_segment(self._config.name if self._config else "", ""))
        found = f"{room >> 20:,} MiB available, {(needed >> 20) + 1:,} MiB needed"
        spare = max((feed.layout().size for feed in self._feeds.values()), default=0)
        if needed <= room < needed + spare:
            found += f", and {(spare >> 20) + 1:,} MiB more while a feed moves to a new segment"
        shortage: Level = "fail" if room < needed else "warn"
        yield _finding(room >= needed + spare, shortage, "/dev/shm", found, "mount -o remount,size=<more> /dev/shm")
        setting = "sys/kernel/mm/transparent_hugepage/enabled"
        mode = host.text(setting).partition("[")[2].partition("]")[0] or "not built in"
        yield _finding(mode in ("always", "madvise"), "warn", "huge pages", mode, f"echo madvise > /{setting}")
        level: Level = (
            "fail" if any(feed.lock_memory or getattr(feed, "xdp", None) for feed in self._feeds.values()) else "warn"
        )
        found = (
            "memory can be locked"
            if host.can_lock_memory()
            else "limited, so lock_memory or xdp would fail in this shell"
        )
        fix = "ulimit -l unlimited; the systemd unit does so already"
        yield _finding(host.can_lock_memory(), level, "memlock", found, fix)

    def _processors(self) -> Iterator[Finding]:
        host = self._host
        online, isolated = host.cpus(f"{CPU}/online"), host.cpus(f"{CPU}/isolated")
        if not self._pinned:
            found = f"isolated CPUs: {host.text(f'{CPU}/isolated') or 'none'}; no feed is pinned"
            yield Finding(
                "warn", "isolation", found, "boot with isolcpus= and nohz_full=, and give each busy feed a cpu"
            )
        for name, cpu in self._pinned.items():
            if cpu not in online:
                yield Finding(
                    "fail", "cpu", f"{name}: CPU {cpu} is not online", f"choose from {host.text(f'{CPU}/online')}"
                )
                continue
            found = f"{name}: CPU {cpu} is {'isolated' if cpu in isolated else 'open to every process'}"
            fix = f"boot with isolcpus={cpu} nohz_full={cpu} rcu_nocbs={cpu}"
            yield _finding(cpu in isolated, "warn", "isolation", found, fix)
        for (one, cpu), (other, other_cpu) in combinations(self._pinned.items(), 2):
            if cpu == other_cpu:
                yield Finding("fail", "cores", f"{one} and {other} share CPU {cpu}", "give each its own")
            elif other_cpu in host.cpus(f"{CPU}/cpu{cpu}/topology/thread_siblings_list"):
                yield Finding(
                    "warn", "cores", f"{one} and {other} are on threads of one core", "give each a whole core"
                )
        for cpu in sorted(set(self._pinned.values())) or [0]:
            setting = f"{CPU}/cpu{cpu}/cpufreq/scaling_governor"
            governor = host.text(setting)
            found = f"CPU {cpu}: {governor or 'no frequency scaling'}"
            yield _finding(governor in ("", "performance"), "warn", "governor", found, f"echo performance > /{setting}")
