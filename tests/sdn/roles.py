"""Asks for the role that the file $ORDERS gives, then tries to add a flow, and logs what it hears."""

import os
from pathlib import Path

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

ROLES = ["same", "equal", "master", "slave"]


class Roles(OSKenApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def start_obeying(self, event):
        hub.spawn(self.obey, event.datapath, Path(os.environ["ORDERS"]))

    def obey(self, switch, orders):
        while True:
            hub.sleep(0.05)
            if orders.exists() and orders.read_text():
                role, generation, mac = orders.read_text().split()
                orders.unlink()
                switch.send_msg(parser.OFPRoleRequest(switch, ROLES.index(role), int(generation)))
                switch.send_msg(parser.OFPFlowMod(switch, match=parser.OFPMatch(eth_dst=mac)))
                switch.send_msg(parser.OFPBarrierRequest(switch))

    @set_ev_cls(ofp_event.EventOFPRoleReply, MAIN_DISPATCHER)
    def role(self, event):
        self.logger.info("heard %s %s", ROLES[event.msg.role], event.msg.generation_id)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def error(self, event):
        self.logger.info("heard error %s.%s", event.msg.type, event.msg.code)

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def barrier(self, event):
        self.logger.info("heard barrier")

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        self.logger.info("heard packet-in")
