"""An os-ken application that learns hosts from packet-ins, and installs a flow for each.

osken-manager --ofp-listen-host 127.0.0.1 examples/learning_switch.py &
concise forward --openflow-connect 127.0.0.1:6653 --insecure --port ...
"""

from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser


def install(switch: Any, priority: int, port: int, **match: str) -> None:
    output = parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])
    switch.send_msg(
        parser.OFPFlowMod(
            switch, priority=priority, match=parser.OFPMatch(**match), instructions=[output]
        )
    )


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def greet(self, event: Any) -> None:
        install(event.msg.datapath, 0, of.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def learn(self, event: Any) -> None:
        switch, frame, port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        if not frame[6] & 1:
            install(switch, 1, port, eth_dst=frame[6:12].hex(":"))
        flood = [parser.OFPActionOutput(of.OFPP_FLOOD)]
        switch.send_msg(parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, port, flood, frame))

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def forget(self, event: Any) -> None:
        switch, port = event.msg.datapath, event.msg.desc
        if port.state & of.OFPPS_LINK_DOWN:
            switch.send_msg(
                parser.OFPFlowMod(
                    switch, command=of.OFPFC_DELETE, out_port=port.port_no, out_group=of.OFPG_ANY
                )
            )
