"""The jobs that programs are given: the frames that arrive, and what must become of them."""

import ipaddress
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass

OUTPUTS = 4
OWN_MAC = bytes.fromhex("02ff00000001")
PEER_MAC = bytes.fromhex("02ff00000002")
CLIENT = ipaddress.ip_address("198.18.0.1").packed
SERVICE = ipaddress.ip_address("198.19.0.1").packed
IPV6_PREFIX = ipaddress.ip_address("2001:db8::").packed[:12]
TTL = 64
IPIP = 4
TCP = 6
UDP = 17
SYN = 0x02
ACK = 0x10
VNI = 5010
# The address of the forwarder's tunnel port, and that from which a gateway's frames come.
ENDPOINT = "10.0.0.1"
HYPERVISOR = "10.0.0.2"


def name(index: int) -> bytes:
    """Returns the four bytes that vary, for one name. nic.c has the same function."""
    return (0x20000000 | index * 0x9E3779B1 & 0x1FFFFFFF).to_bytes(4)


def index_of(varied: bytes) -> int:
    return int.from_bytes(varied) * pow(0x9E3779B1, -1, 2**29) % 2**29


def output(number: int) -> int:
    """Returns the port of a name or a next hop. Port 0 is the input."""
    return 1 + number % OUTPUTS


def hop_mac(hop: int) -> bytes:
    return bytes([2, 0xEE, *hop.to_bytes(4)])


def via(hop: int) -> str:
    return f"p{output(hop)} via {hop_mac(hop).hex(':')}"


def hop_address(hop: int) -> str:
    return f"10.{output(hop)}.{1 + hop // 250}.{1 + hop % 250}"


def routed_ports(hops: int) -> str:
    """Returns the flags that give each port a subnet, and each next hop a static MAC."""
    addresses = [f"--address p{port}=10.{port}.0.1/16" for port in range(1, OUTPUTS + 1)]
    neighbors = [f"--neighbor {hop_address(hop)}={hop_mac(hop).hex(':')}" for hop in range(hops)]
    return " ".join([*addresses, *neighbors])


def ones_sum(header: bytes) -> int:
    return int.from_bytes(header) % 0xFFFF or 0xFFFF


def udp(length: int, port: int = 80) -> bytes:
    return struct.pack("!4H", 1024, port, length, 0)


def ipv4_header(src: bytes, dst: bytes, length: int, protocol: int) -> bytes:
    """Returns the EtherType and the IP header of a packet of `length` bytes."""
    header = struct.pack("!BxH2xHBB2x4s4s", 0x45, length, 0x4000, TTL, protocol, src, dst)
    checksum = (0xFFFF - ones_sum(header)).to_bytes(2)
    return b"\x08\x00" + header[:10] + checksum + header[12:]


def ipv4(src: bytes, dst: bytes, length: int, port: int = 80) -> bytes:
    """The same, with the header of UDP."""
    return ipv4_header(src, dst, length, UDP) + udp(length - 20, port)


def tcp_segment(client: bytes, flags: int, sequence: int) -> bytes:
    """Returns the EtherType and the headers of a segment for port 80 of the service."""
    tcp = struct.pack("!HHIIBBH4x", 1024, 80, sequence, 1, 0x50, flags, 1000)
    return ipv4_header(client, SERVICE, 46, TCP) + tcp


def ipv6(dst: bytes, length: int) -> bytes:
    header = struct.pack("!IHBB16s16s", 6 << 28, length - 40, UDP, TTL, IPV6_PREFIX + CLIENT, dst)
    return b"\x86\xdd" + header + udp(length - 40)


def is_routed_ipv4(frame: bytes, hop: int) -> bool:
    return frame[:6] == hop_mac(hop) and frame[22] == TTL - 1 and ones_sum(frame[14:34]) == 0xFFFF


@dataclass(frozen=True)
class Job:
    names: int
    # The length of a frame, without its four bytes of check sequence.
    length: int = 60
    has_stations: bool = False

    def headers(self) -> bytes:
        """Returns the start of a frame, with zeros in the four bytes that vary."""
        raise NotImplementedError

    def offsets(self) -> tuple[int, int]:
        """Returns where those four bytes are, and the IPv4 checksum that covers them, or 0."""
        raise NotImplementedError

    def routes(self) -> Iterator[str]:
        """Yields the lines of the routes file."""
        raise NotImplementedError

    def flags(self) -> str:
        """Returns what else `concise forward` needs for the job."""
        return ""

    def is_for_port(self) -> bool:
        """Returns whether the frames must be addressed to the MAC of the port that they come in on."""
        return False

    def is_right(self, port: int, frame: bytes) -> bool:
        """Returns whether a frame should have left by `port`, and in this form."""
        raise NotImplementedError


@dataclass(frozen=True)
class Switching(Job):
    fields: str = "eth_dst"
    is_tagged: bool = False

    def headers(self) -> bytes:
        tag = b"\x81\x00\x00\x0a" if self.is_tagged else b""
        src = b"\x06" + bytes(5) if self.has_stations else PEER_MAC
        return b"\x02" + bytes(5) + src + tag + ipv4(CLIENT, SERVICE, self.length - 14 - len(tag))

    def offsets(self) -> tuple[int, int]:
        return 2, 0

    def stations(self) -> Iterator[tuple[str, int]]:
        return ((f"02:00:{name(index).hex(':')}", output(index)) for index in range(self.names))

    def routes(self) -> Iterator[str]:
        vlan = "10," if "vlan" in self.fields else ""
        yield f"{self.fields},action"
        yield from (f"{vlan}{mac},p{port}" for mac, port in self.stations())
        if self.has_stations:
            yield from (f"06:00:{name(index).hex(':')},p0" for index in range(self.names))

    def is_right(self, port: int, frame: bytes) -> bool:
        return port == output(index_of(frame[2:6]))


@dataclass(frozen=True)
class Routing(Job):
    hops: int = 1024
    is_ipv6: bool = False
    cell_bits: int = 16

    def flags(self) -> str:
        return f"--cell-bits {self.cell_bits}"

    def headers(self) -> bytes:
        if self.is_ipv6:
            return OWN_MAC + PEER_MAC + ipv6(IPV6_PREFIX + bytes(4), self.length - 14)
        return OWN_MAC + PEER_MAC + ipv4(CLIENT, bytes(4), self.length - 14)

    def offsets(self) -> tuple[int, int]:
        return (50, 0) if self.is_ipv6 else (30, 24)

    def hosts(self) -> Iterator[tuple[str, int]]:
        prefix = IPV6_PREFIX if self.is_ipv6 else b""
        for index in range(self.names):
            yield str(ipaddress.ip_address(prefix + name(index))), index % self.hops

    def routes(self) -> Iterator[str]:
        yield "ip_dst,action"
        yield from (f"{address},{via(hop)}" for address, hop in self.hosts())

    def is_right(self, port: int, frame: bytes) -> bool:
        at, _ = self.offsets()
        hop = index_of(frame[at : at + 4]) % self.hops
        if self.is_ipv6:
            return port == output(hop) and frame[:6] == hop_mac(hop) and frame[21] == TTL - 1
        return port == output(hop) and is_routed_ipv4(frame, hop)


VXLAN_HEADER = struct.pack("!II", 8 << 24, VNI << 8)


def is_in_tunnel(port: int, frame: bytes, endpoint: int) -> bool:
    return (
        port == output(endpoint)
        and frame[:6] == hop_mac(endpoint)
        and ones_sum(frame[14:34]) == 0xFFFF
        and socket.inet_ntoa(frame[30:34]) == hop_address(endpoint)
        and frame[42:50] == VXLAN_HEADER
    )


@dataclass(frozen=True)
class Encapsulating(Switching):
    """The frames come in on an access port, and their stations are behind VXLAN endpoints."""

    endpoints: int = 1024

    def remote_stations(self) -> Iterator[tuple[str, int]]:
        return ((mac, index % self.endpoints) for index, (mac, _) in enumerate(self.stations()))

    def routes(self) -> Iterator[str]:
        yield "vlan,eth_dst,action"
        yield from (f"10,{mac},vx to {hop_address(end)}" for mac, end in self.remote_stations())

    def flags(self) -> str:
        tunnel = f"--access p0=10 --port vx=vxlan:10.1.0.1 --vni 10={VNI}"
        return f"{tunnel} {routed_ports(self.endpoints)}"

    def is_right(self, port: int, frame: bytes) -> bool:
        return is_in_tunnel(port, frame, index_of(frame[52:56]) % self.endpoints)


@dataclass(frozen=True)
class Gateway(Job):
    """The frames come out of one tunnel, and go into another. The inner frames have 64 bytes."""

    length: int = 110
    endpoints: int = 1024

    def headers(self) -> bytes:
        outer = ipv4(socket.inet_aton(HYPERVISOR), socket.inet_aton(ENDPOINT), 96, port=4789)
        inner = hop_mac(0) + PEER_MAC + ipv4(CLIENT, bytes(4), 46)
        return OWN_MAC + PEER_MAC + outer + VXLAN_HEADER + inner

    def offsets(self) -> tuple[int, int]:
        return 80, 74

    def routes(self) -> Iterator[str]:
        actions = [f"vx to {hop_address(end)}" for end in range(self.endpoints)]
        yield "vni,ip_target,action"
        for index in range(self.names):
            yield f"{VNI},{socket.inet_ntoa(name(index))},{actions[index % self.endpoints]}"

    def flags(self) -> str:
        tunnel = f"--address p0={ENDPOINT}/16 --port vx=vxlan:{ENDPOINT}"
        return f"{tunnel} {routed_ports(self.endpoints)}"

    def is_for_port(self) -> bool:
        return True

    def is_right(self, port: int, frame: bytes) -> bool:
        return is_in_tunnel(port, frame, index_of(frame[80:84]) % self.endpoints)


def flow_hash(frame: bytes) -> int:
    """Returns the hash by which every release picks a group's member for a UDP or TCP frame."""
    state = 2
    for word in [frame[26:30], frame[30:34], frame[34:38], frame[23:24]]:
        state = (state ^ int.from_bytes(word)) * 0x9E3779B97F4A7C15 % 2**64
        state ^= state >> 32
    return state


@dataclass(frozen=True)
class Balancing(Job):
    """Each name is a client's address, and none has a route."""

    servers: int = 100
    # Whether all servers but the first are behind a port whose link is down.
    is_degraded: bool = False

    def headers(self) -> bytes:
        return OWN_MAC + PEER_MAC + ipv4(bytes(4), SERVICE, self.length - 14)

    def offsets(self) -> tuple[int, int]:
        return 26, 24

    def routes(self) -> Iterator[str]:
        yield "ip_src,ip_dst,ip_proto,l4_src,l4_dst,action"

    def flags(self) -> str:
        members = [via(server) for server in range(self.servers)]
        if not self.is_degraded:
            return f"--unknown '{'|'.join(members)}'"
        members[1:] = ["dn" + member[2:] for member in members[1:]]
        return f"--port dn=memif:down{self.servers}.sock --unknown '{'|'.join(members)}'"

    def is_right(self, port: int, frame: bytes) -> bool:
        server = 0 if self.is_degraded else (flow_hash(frame) >> 32) * self.servers >> 32
        return port == output(server) and is_routed_ipv4(frame, server)


@dataclass(frozen=True)
class Serving(Balancing):
    """Each name is a client's connection to one service, whose servers are reached by IP-in-IP."""

    def headers(self) -> bytes:
        return OWN_MAC + PEER_MAC + tcp_segment(bytes(4), ACK, 1)

    def flags(self) -> str:
        return f"--address p0=10.0.0.1/16 {routed_ports(self.servers)}"

    def is_for_port(self) -> bool:
        return True

    def is_right(self, port: int, frame: bytes) -> bool:
        server = int.from_bytes(frame[2:6])
        return (
            port == output(server)
            and frame[23] == IPIP
            and socket.inet_ntoa(frame[30:34]) == hop_address(server)
            and frame[42] == TTL - 1
            and ones_sum(frame[14:34]) == ones_sum(frame[34:54]) == 0xFFFF
        )
