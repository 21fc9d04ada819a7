//! OpenFlow's errors, each with the words that the log gives for it.

use std::borrow::Cow;

use bytes::TryGetError;

/// An error's type and code, and its cause with any way out.
#[derive(Clone, Debug, PartialEq)]
pub struct ErrorCode {
    pub kind: u16,
    pub code: u16,
    pub cause: Cow<'static, str>,
}

macro_rules! errors {
    ($($name:ident = $kind:literal, $code:literal, $cause:literal;)*) => {
        impl ErrorCode {
            $(pub const $name: ErrorCode =
                ErrorCode { kind: $kind, code: $code, cause: Cow::Borrowed($cause) };)*
        }
    };
}

errors! {
    INCOMPATIBLE = 0, 0, "this switch speaks OpenFlow 1.3 alone";
    NOT_ALLOWED = 0, 1, "the socket has too many clients";
    BAD_VERSION = 1, 0, "it is not of OpenFlow 1.3";
    BAD_TYPE = 1, 1, "a switch takes no message of this type";
    BAD_MULTIPART = 1, 2, "there are no statistics of this kind";
    BAD_EXPERIMENTER = 1, 3, "no vendor's extension is supported";
    BAD_LEN = 1, 6, "its length is wrong";
    BUFFER_UNKNOWN = 1, 8,
        "the switch has no buffers; give OFP_NO_BUFFER, and send the frame in a packet-out";
    BAD_TABLE = 1, 9, "there is only table 0";
    IS_SLAVE = 1, 10, "this client has the role of a slave; ask for the role master or equal";
    BAD_PORT = 1, 11, "there is no such port";
    BAD_PACKET = 1, 12, "the frame is too short, is over a port's MTU, or found no room";
    ACTION_TYPE = 2, 0,
        "the only action is output; to rewrite MACs or tags, use `via` or the VLAN modes of ports";
    ACTION_LEN = 2, 1, "the length of an action is wrong";
    ACTION_EXPERIMENTER = 2, 2, "no vendor's action is supported";
    ACTION_PORT = 2, 4,
        "the output port does not exist; use a port's number, IN_PORT, FLOOD, ALL, CONTROLLER, or in a packet-out TABLE";
    TOO_MANY_ACTIONS = 2, 7,
        "it outputs to a port twice, floods beside other ports, or writes several outputs to the action set";
    ACTION_GROUP = 2, 9,
        "there are no groups; `concise route set` takes a weighted group, such as a|b*3";
    UNKNOWN_INSTRUCTION = 3, 0, "it has an unknown instruction";
    UNSUPPORTED_INSTRUCTION = 3, 1,
        "the only instructions are apply, write and clear actions, each at most once";
    INSTRUCTION_TABLE = 3, 2, "there is only table 0, so there is none to go to";
    INSTRUCTION_EXPERIMENTER = 3, 5, "no vendor's instruction is supported";
    INSTRUCTION_LEN = 3, 7, "the length of an instruction is wrong";
    MATCH_TYPE = 4, 0, "its match is not of the type OXM";
    MATCH_LEN = 4, 1, "the length of its match is wrong";
    MAC_MASK = 4, 3, "a MAC has a mask; add a flow for each MAC";
    ADDRESS_MASK = 4, 4, "an IP address has a mask; add a flow for each address";
    WILDCARDS = 4, 5, "a value has bits outside its mask";
    FIELD = 4, 6,
        "it matches a field that Concise cannot match; `ovs-ofctl dump-table-features` lists the fields";
    VALUE = 4, 7,
        "a field has a value that no frame can have here, such as a port that does not exist";
    MASK = 4, 8, "a field has a mask; add a flow for each value";
    PREREQUISITE = 4, 9, "a field lacks its prerequisite, such as the eth_type of an IP address";
    DUPLICATE_FIELD = 4, 10, "its match has a field twice";
    FLOW_FAILED = 5, 0, "the controller could not store it";
    TABLE_FULL = 5, 1, "the table is full";
    FLOW_TABLE = 5, 2, "there is only table 0";
    OVERLAP = 5, 3,
        "it overlaps another flow, or its name has a flow of another priority; delete that one first";
    TIMEOUT = 5, 5, "an idle timeout needs --cell-bits 8 or more";
    COMMAND = 5, 6, "its command is unknown";
    FLOW_FLAGS = 5, 7, "it has unknown flags";
    NO_GROUPS = 6, 3,
        "there are no groups; `concise route set` takes a weighted group, such as a|b*3";
    PORT_MOD_PORT = 7, 0, "there is no such port";
    PORT_MOD_MAC = 7, 1, "its MAC is not that of the port";
    PORT_MOD_CONFIG = 7, 2, "it has flags that OpenFlow 1.3 does not define";
    PORT_MOD_ADVERTISE = 7, 3, "a port's speeds cannot be set";
    PORT_MOD_FAILED = 7, 4, "the controller could not store it";
    TABLE_MOD_TABLE = 8, 0, "there is only table 0";
    QUEUE_PORT = 9, 0, "there is no such port";
    CONFIG_FLAGS = 10, 0, "fragments get no special handling";
    STALE_ROLE = 11, 0, "its generation id is older than one that another client gave";
    BAD_ROLE = 11, 2, "there is no such role";
    NO_METERS = 12, 10, "there are no meters; --flood-limit limits flooding";
    FEATURES_ARE_FIXED = 13, 5, "the table's features are fixed; --match chooses its fields";
}

impl ErrorCode {
    pub fn because(self, cause: impl ToString) -> ErrorCode {
        ErrorCode { cause: cause.to_string().into(), ..self }
    }
}

impl From<TryGetError> for ErrorCode {
    fn from(_: TryGetError) -> Self {
        ErrorCode::BAD_LEN
    }
}
