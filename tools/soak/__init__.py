"""Everything at once, on two hosts, under faults, reloads, overload, kills and freezes.

    .venv/bin/python -m tools.soak --minutes 30 --seed 0

1. Each live image and queue, on either host and for a reader that has just attached, is one that the venue had lately.
2. No fill comes twice, or is not the broker's. No process crashes, and no client breaks a venue's protocol.
3. After each round the venues stand still, and every book and account must become live and right.
4. Memory, descriptors and mappings stay flat: a worker's over the middle third, and the others' over the last two.
5. The recording replays to what a live reader saw. What it lacks was lost to a strike, and the replay says so.

The last round and the replay come on top of the minutes. A short run may fail for lack of some kind of strike.
The run goes on after a failed check, and then keeps its folder. There, diary.log has every strike, fault and failure,
beside each process's log, the tape, and a file for each wrong book. Read rounds.py first.
"""
