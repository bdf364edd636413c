"""The UDP datagrams in a pcap or pcapng file, streamed.

Read datagrams.py first.
"""
