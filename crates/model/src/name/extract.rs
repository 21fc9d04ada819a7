//! The name extractor, which copies the fields of a match from a frame's headers into its name.

use super::field::{Field, FieldFormat, MAX_BYTES};
use super::matching::{MAX_FIELDS, Match};
use frame::{Ethernet, Ip, Malformed, Transport};

/// The most bytes by which a name can be longer than its frame.
pub const MAX_FIXED: usize = MAX_FIELDS * MAX_BYTES as usize;

/// What a name can have of a frame besides its bytes.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub in_port: &'a str,
    /// The VNI that the frame has from its tunnel or its VLAN. If this is 0, `vni` is read from any
    /// VXLAN header in the frame.
    pub vni: u32,
}

impl<'a> From<&'a str> for Origin<'a> {
    fn from(in_port: &'a str) -> Self {
        Origin { in_port, vni: 0 }
    }
}

/// Why a frame has no name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ExtractError {
    /// The frame has none of the match's fields, apart from `in_port` and `vlan`.
    NoFields,
    Malformed,
}

impl From<Malformed> for ExtractError {
    fn from(_: Malformed) -> Self {
        ExtractError::Malformed
    }
}

/// Defines [`NameExtractor`]. All matches share the code of [`NameWriter`], but each common match
/// gets its own inlined copy, which the compiler reduces to that match's fields.
macro_rules! specialise {
    ($($common:ident = [$($field:ident),*]),*) => {
        /// Extracts the names of one match. The variant is chosen once for a whole burst.
        #[derive(Clone, Copy)]
        pub enum NameExtractor<'a> {
            $($common,)*
            Any(&'a [Field]),
        }

        impl Match {
            pub fn extractor(&self) -> NameExtractor<'_> {
                match self.fields() {
                    $([$(Field::$field),*] => NameExtractor::$common,)*
                    fields => NameExtractor::Any(fields),
                }
            }
        }

        impl NameExtractor<'_> {
            /// Writes the name of `frame` to the front of `name`, and returns the name's length.
            /// `name` must be at least [`MAX_FIXED`] bytes longer than the frame.
            #[inline(always)]
            pub fn extract(
                self,
                frame: &[u8],
                origin: Origin,
                name: &mut [u8],
            ) -> Result<usize, ExtractError> {
                match self {
                    $(NameExtractor::$common => {
                        // The slice has a constant length, so the writes need no bounds checks.
                        let name = &mut name[..MAX_FIXED];
                        let mut writer =
                            NameWriter::new(&[$(Field::$field),*], frame, origin, name)?;
                        $(writer.put(Field::$field)?;)*
                        writer.finish()
                    })*
                    NameExtractor::Any(fields) => extract_any(fields, frame, origin, name),
                }
            }
        }
    };
}

specialise!(
    Mac = [EthDst],
    VlanMac = [Vlan, EthDst],
    VniMac = [Vni, EthDst],
    Ip = [IpDst],
    Target = [IpTarget],
    VniTarget = [Vni, IpTarget],
    Flow = [IpSrc, IpDst, IpProto, L4Src, L4Dst]
);

/// The most bytes in a name whose fields are all of a small size.
const MAX_SHORT: usize = 256;

impl Match {
    /// Whether no field can be long, as none of OpenFlow's can.
    pub fn has_short_names(&self) -> bool {
        !self
            .fields()
            .iter()
            .any(|field| matches!(field, Field::Ndn | Field::Bytes { .. } | Field::Text))
    }

    /// Passes the name of `frame` to `read`, if it has one and this match has short names.
    pub fn with_short_name<T>(
        &self,
        frame: &[u8],
        origin: Origin,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        let mut name = [0; MAX_SHORT];
        let len =
            self.has_short_names().then(|| extract_any(self.fields(), frame, origin, &mut name))?;
        Some(read(&name[..len.ok()?]))
    }
}

#[inline(never)]
fn extract_any(
    fields: &[Field],
    frame: &[u8],
    origin: Origin,
    name: &mut [u8],
) -> Result<usize, ExtractError> {
    let mut writer = NameWriter::new(fields, frame, origin, name)?;
    fields.iter().try_for_each(|&field| writer.put(field))?;
    writer.finish()
}

/// The layer that a field is read from. A frame is parsed only to the deepest layer that the match
/// needs, so a malformed header beyond that layer is not noticed.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Depth {
    Addresses,
    Ethernet,
    Ip,
    Transport,
}

#[inline(always)]
fn depth(field: Field, origin: Origin) -> Depth {
    use Field::*;
    match field {
        Vni if origin.vni != 0 => Depth::Addresses,
        InPort | EthDst | EthSrc | Bytes { .. } | Text => Depth::Addresses,
        EthType | Vlan | VlanPcp | MplsLabel | Ndn => Depth::Ethernet,
        IpSrc | IpDst | IpTarget | IpDscp | IpEcn => Depth::Ip,
        IpProto | L4Src | L4Dst | Vni | Teid => Depth::Transport,
    }
}

struct NameWriter<'a> {
    frame: &'a [u8],
    origin: Origin<'a>,
    ethernet: Ethernet<'a>,
    ip: Option<Ip<'a>>,
    transport: Option<Transport<'a>>,
    name: &'a mut [u8],
    len: usize,
    /// Whether the frame has any field of the match, not counting `in_port` and `vlan`.
    has: bool,
    /// Whether the frame lacks any field of the match.
    lacks: bool,
}

impl<'a> NameWriter<'a> {
    #[inline(always)]
    fn new(
        fields: &[Field],
        frame: &'a [u8],
        origin: Origin<'a>,
        name: &'a mut [u8],
    ) -> Result<Self, Malformed> {
        let mut deepest = Depth::Addresses;
        for &field in fields {
            deepest = deepest.max(depth(field, origin));
        }
        let ethernet = if deepest >= Depth::Ethernet {
            Ethernet::parse(frame)
        } else {
            Ethernet::outermost(frame)
        }?;
        let ip = if deepest >= Depth::Ip { ethernet.ip()? } else { None };
        let transport = match ip {
            Some(ip) if deepest >= Depth::Transport => Some(ip.transport()?),
            _ => None,
        };
        Ok(NameWriter {
            frame,
            origin,
            ethernet,
            ip,
            transport,
            name,
            len: 0,
            has: false,
            lacks: false,
        })
    }

    #[inline(always)]
    fn put(&mut self, field: Field) -> Result<(), Malformed> {
        let (frame, ethernet, ip, transport) = (self.frame, self.ethernet, self.ip, self.transport);
        let ports = || transport.map_or(Ok(None), Transport::ports);
        match field {
            Field::InPort => self.length_prefixed(1, self.origin.in_port.as_bytes()),
            Field::Vlan => self.append(&ethernet.vlan().to_be_bytes()),
            Field::EthDst => self.bytes(field, Some(&ethernet.dst().0)),
            Field::EthSrc => self.bytes(field, Some(&ethernet.src().0)),
            Field::EthType => self.number(field, ethernet.ether_type()),
            Field::VlanPcp => self.number(field, ethernet.priority()),
            Field::MplsLabel => self.number(field, ethernet.mpls_label()?),
            Field::Ndn => self.bytes(field, frame::ndn::name(ethernet)?),
            Field::IpSrc => self.address(ip.map(Ip::src)),
            Field::IpDst => self.address(ip.map(Ip::dst)),
            Field::IpTarget => self.address(frame::discovery::target(ethernet, ip)),
            Field::IpDscp => self.number(field, ip.map(Ip::dscp)),
            Field::IpEcn => self.number(field, ip.map(Ip::ecn)),
            Field::IpProto => self.number(field, transport.map(|transport| transport.protocol)),
            Field::L4Src => self.number(field, ports()?.map(|[src, _]| src)),
            Field::L4Dst => self.number(field, ports()?.map(|[_, dst]| dst)),
            Field::Vni if self.origin.vni != 0 => self.number(field, Some(self.origin.vni)),
            Field::Vni => self.number(field, transport.map_or(Ok(None), Transport::vni)?),
            Field::Teid => self.number(field, transport.map_or(Ok(None), Transport::teid)?),
            Field::Bytes { offset, len } => {
                self.bytes(
                    field,
                    frame.get(offset.into()..).and_then(|rest| rest.get(..len.into())),
                );
            }
            Field::Text => self.lacks = true,
        }
        Ok(())
    }

    #[inline(always)]
    fn finish(self) -> Result<usize, ExtractError> {
        if self.lacks && !self.has { Err(ExtractError::NoFields) } else { Ok(self.len) }
    }

    #[inline(always)]
    fn track_presence<T>(&mut self, value: Option<T>) -> Option<T> {
        (self.has, self.lacks) = (self.has | value.is_some(), self.lacks | value.is_none());
        value
    }

    #[inline(always)]
    fn number(&mut self, field: Field, value: Option<impl Into<u32>>) {
        let FieldFormat::Number(bits) = field.format() else { unreachable!("{field} is a number") };
        let value = self.track_presence(value).map_or(0, Into::into);
        self.append(&value.to_be_bytes()[4 - bits.div_ceil(8) as usize..]);
    }

    #[inline(always)]
    fn bytes(&mut self, field: Field, value: Option<&[u8]>) {
        match (self.track_presence(value), field.format()) {
            (value, FieldFormat::Counted(width)) => {
                self.length_prefixed(width, value.unwrap_or_default())
            }
            (None, FieldFormat::Fixed(len)) => self.append(&[0; MAX_BYTES as usize][..len]),
            (value, _) => self.append(value.unwrap_or_default()),
        }
    }

    #[inline(always)]
    fn address(&mut self, address: Option<&[u8]>) {
        // Each address size has its own arm, so that the copy compiles to a move and not to a call.
        match self.track_presence(address).unwrap_or(&[0; 4]) {
            v4 @ [_, _, _, _] => self.length_prefixed(1, &v4[..4]),
            v6 => self.length_prefixed(1, &v6[..16]),
        }
    }

    #[inline(always)]
    fn length_prefixed(&mut self, width: usize, bytes: &[u8]) {
        self.append(&(bytes.len() as u16).to_be_bytes()[2 - width..]);
        self.append(bytes);
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.name[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}
