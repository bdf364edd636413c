import pytest

from fh.config import loader
from fh.monitor.doctor import CPU, Doctor
from fh.monitor.host import HostFacts
from tests.support.processes import SMALL, command

FEED = f'source = "citrius"\nformat = "depth"\ninterface_a = "lo"\nlock_memory = true\n{SMALL}'
TABLES = "".join(f'[feeds.f{cpu}]\ncpu = {cpu}\nlines = [{{ a = "239.0.0.{cpu}:1" }}]\n{FEED}' for cpu in (2, 3))
ROUTES = "Iface Destination Gateway Flags RefCnt Use Metric Mask\nlo 0000010A 00000000 0001 0 0 0 0000FFFF"  # 10.1/16
LOOSE = {"proc/sys/net/ipv4/conf/lo/rp_filter": 2, "proc/net/route": ROUTES}
TUNED = {
    "proc/net/route": f"{ROUTES}\nlo 00000000 0100010A 0003 0 0 0 00000000",
    "proc/sys/kernel/sched_rt_period_us": 1_000_000,
    "proc/sys/kernel/sched_rt_runtime_us": 950_000,
    "proc/sys/net/core/rmem_max": 1 << 27,
    "proc/sys/net/ipv4/igmp_max_memberships": 20,
    "proc/sys/net/ipv4/conf/all/rp_filter": 0,
    "proc/sys/net/ipv4/conf/lo/rp_filter": 0,
    "proc/irq/40/smp_affinity_list": "0-1",
    "sys/class/net/lo/operstate": "up",
    "sys/class/net/lo/device/numa_node": 0,
    "sys/class/net/lo/device/msi_irqs/40": "msix",
    "sys/devices/system/node/node0/cpulist": "0-3",
    "sys/kernel/mm/transparent_hugepage/enabled": "always [madvise] never",
    f"{CPU}/online": "0-7",
    f"{CPU}/isolated": "2-3,6",
    f"{CPU}/cpu2/topology/thread_siblings_list": "2,6",
    f"{CPU}/cpu2/cpufreq/scaling_governor": "performance",
}


class FakeHost(HostFacts):
    def __init__(self, root, facts):
        super().__init__(root)
        self.facts = {"room": 1 << 30, "locks": True, "synchronised": True} | facts
        for path, text in (TUNED | facts).items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_text(f"{text}\n")

    def shared_memory_room(self, prefix):
        return self.facts["room"]

    def nic_clock_lead(self, interface):
        return self.facts.get("lead")

    def can_lock_memory(self):
        return self.facts["locks"]

    def is_clock_synchronised(self):
        return self.facts["synchronised"]


@pytest.fixture
def ailments(tmp_path, write_config):
    def ailments(facts, tables=TABLES):
        findings = list(Doctor(FakeHost(tmp_path / "root", facts), loader.load(write_config(tables))).findings())
        assert all(bool(finding.fix) == (finding.level != "ok") for finding in findings)
        return {f"{finding.level} {finding.subject}" for finding in findings if finding.level != "ok"}

    return ailments


@pytest.mark.parametrize(
    "facts", [{}, {"proc/sys/net/ipv4/conf/all/rp_filter": 1, "proc/sys/net/ipv4/conf/lo/rp_filter": 2}]
)
def test_a_tuned_host_has_no_findings(ailments, facts):
    assert ailments(facts) == set()


@pytest.mark.parametrize(
    ("fact", "value", "finding"),
    [
        ("proc/sys/net/core/rmem_max", 212_992, "warn rmem_max"),
        ("proc/sys/net/ipv4/igmp_max_memberships", 0, "fail IGMP"),
        ("proc/sys/net/ipv4/conf/all/rp_filter", 1, "warn rp_filter"),
        ("proc/sys/net/ipv4/conf/lo/rp_filter", 1, "warn rp_filter"),
        ("proc/irq/40/smp_affinity_list", "0-7", "warn interrupts"),
        ("sys/class/net/lo/operstate", "down", "fail interface"),
        ("sys/devices/system/node/node0/cpulist", "4-7", "warn NUMA"),
        ("sys/kernel/mm/transparent_hugepage/enabled", "always madvise [never]", "warn huge pages"),
        (f"{CPU}/online", "0-2", "fail cpu"),
        (f"{CPU}/isolated", "", "warn isolation"),
        (f"{CPU}/cpu2/topology/thread_siblings_list", "2-3", "warn cores"),
        (f"{CPU}/cpu2/cpufreq/scaling_governor", "powersave", "warn governor"),
        ("room", 1 << 20, "fail /dev/shm"),
        ("locks", False, "fail memlock"),
        ("synchronised", False, "warn clock"),
    ],
)
def test_each_fault_is_found_alone(ailments, fact, value, finding):
    assert ailments({fact: value}) == {finding}


@pytest.mark.parametrize(
    ("old", "new", "finding"), [("cpu = 3", "cpu = 2", "fail cores"), ('"lo"', '"nope0"', "fail interface")]
)
def test_faults_of_the_config(ailments, old, new, finding):
    assert ailments({}, TABLES.replace(old, new)) == {finding}


@pytest.mark.parametrize(
    ("keys", "facts", "finding"),
    [
        ('sender_a = "10.1.2.3"', LOOSE, None),
        ('sender_a = "10.2.2.3"', LOOSE, "warn rp_filter"),
        ("", LOOSE, "warn rp_filter"),
        ("realtime_priority = 1", {}, "warn throttling"),
        ("realtime_priority = 1", {"proc/sys/kernel/sched_rt_runtime_us": -1}, None),
        ("realtime_priority = 1\nspin = false", {}, None),
        ('timestamps = "hardware"', {"lead": 37.0}, "warn NIC clock"),
        ('timestamps = "hardware"', {}, "warn NIC clock"),
        ('timestamps = "hardware"', {"lead": -0.0001}, None),
        ("busy_poll_us = 50", {}, None),
        ("busy_poll_us = 50\nspin = false", {}, "warn busy poll"),
        ("busy_poll_us = 50\nspin = false", {"proc/sys/net/core/busy_poll": 50}, None),
        ("", {"room": 14 << 20}, "warn /dev/shm"),
    ],
)
def test_settings_that_the_host_would_defeat(ailments, keys, facts, finding):
    assert ailments(facts, TABLES.replace("lock_memory", f"{keys}\nlock_memory")) == {finding} - {None}


def test_the_command_on_this_host(write_config):
    assert "rp_filter" in command("doctor").stdout
    result = command("doctor", write_config(TABLES.replace("cpu = 3", "cpu = 4000")))
    assert (result.returncode, "CPU 4000 is not online" in result.stdout) == (1, True)


@pytest.mark.parametrize(
    ("facts", "group", "findings"),
    [
        ({}, "239.0.0.3", set()),
        ({}, "239.0.0.2", {"fail AF_XDP"}),
        ({"proc/sys/kernel/osrelease": "6.1.0-18-amd64"}, "239.0.0.3", {"fail AF_XDP"}),
        ({"proc/self/status": "CapEff:\t0000000000003000"}, "239.0.0.3", {"warn AF_XDP"}),
        ({"sys/class/net/lo/upper_lo.7": ""}, "239.0.0.3", {"warn AF_XDP"}),
        ({f"sys/class/net/lo/queues/rx-{n}": "" for n in range(9)}, "239.0.0.3", {"fail AF_XDP"}),
    ],
)
def test_what_af_xdp_needs(ailments, facts, group, findings):
    able = {"proc/sys/kernel/osrelease": "6.12.3", "proc/self/status": "CapEff:\t0000008000003000"}
    tables = TABLES.replace("cpu = 2", 'cpu = 2\nxdp = "driver"').replace("239.0.0.3", group)
    assert ailments(able | facts, tables) == findings


def test_a_config_with_no_multicast_needs_no_tuning_for_it(ailments):
    session = 'source = "lightspeed"\naddress = "127.0.0.1:1"\nuser = "u"\npassword = "p"\nsymbols = ["A@INET"]'
    facts = {"proc/sys/net/core/rmem_max": 212_992, "proc/sys/net/ipv4/igmp_max_memberships": 0}
    assert ailments(facts, f"[feeds.ecn]\ncpu = 2\n{session}\n{SMALL}") == set()
