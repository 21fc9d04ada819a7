//! From a frame to its name.

use super::field::{Field, FieldFormat, MAX_BYTES};
use super::matching::{MAX_FIELDS, Match};
use crate::frame::{self, Ethernet, Ip, Malformed, Transport};

/// The most that a name can be longer than its frame.
pub const MAX_FIXED: usize = MAX_FIELDS * MAX_BYTES as usize;

/// Why a frame has no name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ExtractError {
    /// It lacks all the fields.
    Lacking,
    Malformed,
}

impl From<Malformed> for ExtractError {
    fn from(_: Malformed) -> Self {
        ExtractError::Malformed
    }
}

/// One mechanism, but the common matches get copies of it that the compiler cuts down to size.
macro_rules! specialise {
    ($($common:ident = [$($field:ident),*]),*) => {
        /// A match, told apart once for a whole burst.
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
            /// Writes the name of `frame` to the front of `name`, and returns its length. `name` has
            /// room for [`MAX_FIXED`] more than the frame.
            #[inline(always)]
            pub fn extract(self, frame: &[u8], in_port: &str, name: &mut [u8]) -> Result<usize, ExtractError> {
                match self {
                    $(NameExtractor::$common => {
                        // With a size that is known, the writes need no checks.
                        let name = &mut name[..MAX_FIXED];
                        let mut writer = NameWriter::new(&[$(Field::$field),*], frame, in_port, name)?;
                        $(writer.put(Field::$field)?;)*
                        writer.finish()
                    })*
                    NameExtractor::Any(fields) => any(fields, frame, in_port, name),
                }
            }
        }
    };
}

specialise!(
    Mac = [EthDst],
    VlanMac = [Vlan, EthDst],
    Ip = [IpDst],
    Flow = [IpSrc, IpDst, IpProto, L4Src, L4Dst]
);

#[inline(never)]
fn any(
    fields: &[Field],
    frame: &[u8],
    in_port: &str,
    name: &mut [u8],
) -> Result<usize, ExtractError> {
    let mut writer = NameWriter::new(fields, frame, in_port, name)?;
    fields.iter().try_for_each(|&field| writer.put(field))?;
    writer.finish()
}

/// The layer that a field is read from. Damage beyond the deepest that a match needs goes unseen.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Depth {
    Addresses,
    Ethernet,
    Ip,
    Transport,
}

#[inline(always)]
fn depth(field: Field) -> Depth {
    use Field::*;
    match field {
        InPort | EthDst | EthSrc | Bytes { .. } | Text => Depth::Addresses,
        EthType | Vlan | VlanPcp | MplsLabel | Ndn => Depth::Ethernet,
        IpSrc | IpDst | IpDscp => Depth::Ip,
        IpProto | L4Src | L4Dst | Vni | Teid => Depth::Transport,
    }
}

struct NameWriter<'a> {
    frame: &'a [u8],
    in_port: &'a str,
    ethernet: Ethernet<'a>,
    ip: Option<Ip<'a>>,
    transport: Option<Transport<'a>>,
    name: &'a mut [u8],
    len: usize,
    /// Whether the frame has, and whether it lacks, a field that not all frames have.
    has: bool,
    lacks: bool,
}

impl<'a> NameWriter<'a> {
    #[inline(always)]
    fn new(
        fields: &[Field],
        frame: &'a [u8],
        in_port: &'a str,
        name: &'a mut [u8],
    ) -> Result<Self, Malformed> {
        let mut deepest = Depth::Addresses;
        for &field in fields {
            deepest = deepest.max(depth(field));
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
            in_port,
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
            Field::InPort => self.counted(1, self.in_port.as_bytes()),
            Field::Vlan => self.append(&ethernet.vlan().to_be_bytes()),
            Field::EthDst => self.bytes(field, Some(&ethernet.dst().0)),
            Field::EthSrc => self.bytes(field, Some(&ethernet.src().0)),
            Field::EthType => self.number(field, ethernet.ether_type()),
            Field::VlanPcp => self.number(field, ethernet.priority()),
            Field::MplsLabel => self.number(field, ethernet.mpls_label()?),
            Field::Ndn => self.bytes(field, frame::ndn::name(ethernet)?),
            Field::IpSrc => self.address(ip.map(Ip::src)),
            Field::IpDst => self.address(ip.map(Ip::dst)),
            Field::IpDscp => self.number(field, ip.map(Ip::dscp)),
            Field::IpProto => self.number(field, transport.map(|transport| transport.protocol)),
            Field::L4Src => self.number(field, ports()?.map(|[src, _]| src)),
            Field::L4Dst => self.number(field, ports()?.map(|[_, dst]| dst)),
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
        if self.lacks && !self.has { Err(ExtractError::Lacking) } else { Ok(self.len) }
    }

    #[inline(always)]
    fn note<T>(&mut self, value: Option<T>) -> Option<T> {
        (self.has, self.lacks) = (self.has | value.is_some(), self.lacks | value.is_none());
        value
    }

    #[inline(always)]
    fn number(&mut self, field: Field, value: Option<impl Into<u32>>) {
        let FieldFormat::Number(bits) = field.format() else { unreachable!("{field} is a number") };
        let value = self.note(value).map_or(0, Into::into);
        self.append(&value.to_be_bytes()[4 - bits.div_ceil(8) as usize..]);
    }

    #[inline(always)]
    fn bytes(&mut self, field: Field, value: Option<&[u8]>) {
        match (self.note(value), field.format()) {
            (value, FieldFormat::Counted(width)) => self.counted(width, value.unwrap_or_default()),
            (None, FieldFormat::Fixed(len)) => self.append(&[0; MAX_BYTES as usize][..len]),
            (value, _) => self.append(value.unwrap_or_default()),
        }
    }

    #[inline(always)]
    fn address(&mut self, address: Option<&[u8]>) {
        // Each size has its own arm so that it is copied by a move, not a call.
        match self.note(address).unwrap_or(&[0; 4]) {
            v4 @ [_, _, _, _] => self.counted(1, &v4[..4]),
            v6 => self.counted(1, &v6[..16]),
        }
    }

    #[inline(always)]
    fn counted(&mut self, width: usize, bytes: &[u8]) {
        self.append(&(bytes.len() as u16).to_be_bytes()[2 - width..]);
        self.append(bytes);
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.name[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}
