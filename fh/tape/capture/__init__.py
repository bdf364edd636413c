"""The UDP datagrams in pcap and pcapng files, streamed.

Read datagrams.py first. A file's bytes go through chunks.py, frames.py and packets.py, which files.py joins up, and
ordering.py then puts the datagrams in the order of time. json_lines.py and decode.py serve `fh decode`.
"""
