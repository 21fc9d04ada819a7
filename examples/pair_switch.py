"""An os-ken application that learns hosts, and installs a flow for each pair of them that talks.

Its flows give a port and both MACs, and go when they are idle. It suits any network without loops.

osken-manager --ofp-listen-host 127.0.0.1 examples/pair_switch.py &
concise forward --match in_port,eth_src,eth_dst --openflow-connect 127.0.0.1:6653 --insecure ...
"""

from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

IDLE_SECONDS = 3


def install(switch: Any, port: int, **flow: Any) -> None:
    output = parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])
    switch.send_msg(parser.OFPFlowMod(switch, instructions=[output], **flow))


class PairSwitch(OSKenApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[tuple[int, str], int] = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def greet(self, event: Any) -> None:
        install(event.msg.datapath, of.OFPP_CONTROLLER, priority=0)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def learn(self, event: Any) -> None:
        switch, frame, port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        self.ports[switch.id, source] = port
        out = self.ports.get((switch.id, destination), of.OFPP_FLOOD)
        if out != of.OFPP_FLOOD:
            match = parser.OFPMatch(in_port=port, eth_src=source, eth_dst=destination)
            flags = of.OFPFF_SEND_FLOW_REM
            install(switch, out, priority=1, match=match, idle_timeout=IDLE_SECONDS, flags=flags)
        actions = [parser.OFPActionOutput(out)]
        switch.send_msg(parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, port, actions, frame))

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def report(self, event: Any) -> None:
        if event.msg.reason == of.OFPRR_IDLE_TIMEOUT:
            match = event.msg.match
            self.logger.info("%s has stopped sending to %s", match["eth_src"], match["eth_dst"])
