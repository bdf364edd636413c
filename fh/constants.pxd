# records.py's sentinels and sizes, and the heartbeat's timing, for compiled code.

cdef extern from "<stdint.h>":
    const long NO_PRICE "INT64_MAX"
    const unsigned int NO_INSTRUMENT "UINT32_MAX"

cdef enum:
    SYMBOL_BYTES = 48
    SECOND = 1_000_000_000
    BEAT_NS = 20_000_000  # how often a writer shows that it is alive and up to date
    STALL_NS = 300_000_000  # after this long without a beat, it assumes that readers gave up on it
    DEAD_NS = 400_000_000  # after this long, readers do
    COARSE_CLOCK_NS = 20_000_000  # the most by which a reader's coarse clock lags the writer's exact one
