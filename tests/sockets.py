"""Looks at the sockets of this process and of those that it started."""

import contextlib
import ipaddress

import psutil


def own_processes():
    return [
        process for process in psutil.Process().children(recursive=True) if process.status() != psutil.STATUS_ZOMBIE
    ]


def assert_only_loopback(root=None):
    root, sockets = psutil.Process(root), []
    for process in (root, *root.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            sockets += [(process.cmdline()[:3], socket) for socket in process.net_connections("inet")]
    assert sum(socket.status == psutil.CONN_LISTEN for _, socket in sockets) >= 3
    for command, socket in sockets:
        for end in filter(None, (socket.laddr, socket.raddr)):
            address = ipaddress.ip_address(end.ip)
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback, (command, socket)
