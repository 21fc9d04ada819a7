"""Writes the links that os-ken's topology discovery has found to the file `links`."""

from pathlib import Path

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.ofproto import ofproto_v1_3
from os_ken.topology import event


class Links(OSKenApp):
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.links = set()

    @set_ev_cls([event.EventLinkAdd, event.EventLinkDelete])
    def note(self, change):
        ends = change.link.src, change.link.dst
        link = "-".join(f"{end.dpid}.{end.port_no}" for end in ends)
        (self.links.add if isinstance(change, event.EventLinkAdd) else self.links.discard)(link)
        Path("links").write_text(" ".join(sorted(self.links)))
