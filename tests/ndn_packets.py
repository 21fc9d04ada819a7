"""Prints NDN packets made by python-ndn, one a line: its URI, or - if it has none, then its hex."""

from ndn.encoding import InterestParam, MetaInfo, Name, make_data, make_interest, make_network_nack
from ndn.encoding.ndnlp_v2 import LpPacket, LpPacketValue
from ndn.security import DigestSha256Signer

URIS = [
    "/example",
    "/example/video/v=3/seg=70000",
    "/a%20b/%00%FF/%E2%82%AC",
    "/32=keyword/300=typed",
    "/sha256digest=" + "ab" * 32,
    "/" + "long" * 100,
    "/many" * 900,
]


def wrapped(**fields):
    packet = LpPacket()
    packet.lp_packet = LpPacketValue()
    for name, value in fields.items():
        setattr(packet.lp_packet, name, value)
    return packet.encode()


for uri in URIS:
    interest = make_interest(uri, InterestParam(nonce=7))
    data = make_data(uri, MetaInfo(), bytes(300), DigestSha256Signer())
    for packet in [
        interest,
        data,
        wrapped(fragment=interest, pit_token=b"1234"),
        wrapped(fragment=data),
        wrapped(fragment=data[:-100], frag_index=0, frag_count=2),
        make_network_nack(interest, 150),
    ]:
        print(Name.to_str(Name.normalize(uri)), bytes(packet).hex())
    print("-", bytes(wrapped(fragment=data[-100:], frag_index=1, frag_count=2)).hex())
print("-", bytes(wrapped(pit_token=b"1234")).hex())
