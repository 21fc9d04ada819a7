//! The C interface. include/concise.h is made from this file, comments and all.
//!
//! Every function trusts its pointers as far as the header says, and checks them for null.
#![allow(unsafe_code, non_camel_case_types, clippy::missing_safety_doc)]

mod boundary;
mod table;

use std::ffi::{CString, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use othello::Answer;

use crate::action::Action;
use crate::frame::Frame;
use crate::lcore::{Reason, Verdict};
use crate::net::{self, Addr};
use crate::table::{Image, PortSet, Step, Switch};
use boundary::{Failed, bytes, given, guarded, items, items_mut, text};
use table::{CHUNK, Reader, Table};

/// What a function returns: done.
pub const CONCISE_OK: c_int = 0;
/// An argument is wrong.
pub const CONCISE_INVALID: c_int = -1;
/// A file or a socket is.
pub const CONCISE_FAILED: c_int = -2;
/// The library is. Close the table.
pub const CONCISE_BUG: c_int = -3;

/// In place of an action's id, or as a reason: the table does not know the name.
pub const CONCISE_UNKNOWN: u32 = 0xffff_ffff;
/// The same: the table's thread lost its CPU in the middle of an update near the name. Ask again.
pub const CONCISE_BUSY: u32 = 0xffff_fffe;

/// The reason of a frame that is to be sent. `concise_reason` names the others.
pub const CONCISE_SENT: u32 = 0;
/// The frame's action would rewrite it, and it is not `writable`.
pub const CONCISE_READ_ONLY: u32 = 0xffff_fffd;

/// A kind of action: nowhere.
pub const CONCISE_DROP: u32 = 0;
/// Out of each of its ports.
pub const CONCISE_PORTS: u32 = 1;
/// Out of every port but the one that the frame came in on.
pub const CONCISE_FLOOD: u32 = 2;
/// Out of one of its ports, or rewritten: it takes `concise_classify` to say how.
pub const CONCISE_BY_FRAME: u32 = 3;
/// To a controller, which is the program's own business.
pub const CONCISE_CONTROLLER: u32 = 4;

/// Zero it, set `size`, and fill in what you need.
#[repr(C)]
pub struct concise_settings {
    /// `sizeof(concise_settings)`, so that later releases can add to it.
    pub size: usize,
    /// Up to 64 names that actions may use. Bit n of a set of ports is the one at n.
    pub ports: *const *const c_char,
    pub port_count: usize,
    /// Actions, as `concise forward` takes them: by default "drop" and "flood".
    pub unknown: *const c_char,
    pub no_name: *const c_char,
    /// Files in PEM, for listening on TCP.
    pub tls_cert: *const c_char,
    pub tls_key: *const c_char,
    pub tls_ca: *const c_char,
    /// Listen on TCP without those.
    pub insecure: bool,
    /// Let a route send a frame back out of the port that it came in on.
    pub hairpin: bool,
}

#[repr(C)]
pub struct concise_frame {
    pub data: *mut u8,
    pub length: usize,
    /// Whether an action with `via` may rewrite it.
    pub writable: bool,
}

#[repr(C)]
pub struct concise_verdict {
    /// The ports to send the frame to.
    pub ports: u64,
    /// If there are none, why.
    pub reason: u32,
}

#[repr(C)]
pub struct concise_action {
    /// Those of the settings' ports that it may use.
    pub ports: u64,
    pub kind: u32,
}

#[repr(C)]
pub struct concise_figures {
    pub names: u64,
    pub bytes: u64,
    pub version: u64,
}

/// Why this thread's last call failed. It lasts until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn concise_error() -> *const c_char {
    boundary::last_message()
}

/// Opens an image from `concise build`. `settings` may be NULL, for lookups alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_open(
    image: *const c_char,
    settings: *const concise_settings,
    table: *mut *mut Table,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (path, (switch, _), out) =
            unsafe { (path(image), read(settings)?, given(table.as_mut(), "table")?) };
        let image = Image::read(&given(path, "image")?).map_err(Failed)?;
        *out = Box::into_raw(Box::new(Table::new(switch, image)?));
        Ok(())
    })
}

/// Starts a thread that takes the table from a controller, which dials `address`: a socket's path, or
/// host:port. Until then every name is unknown.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_listen(
    address: *const c_char,
    settings: *const concise_settings,
    table: *mut *mut Table,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (addr, (switch, tls), out) =
            unsafe { (text(address)?, read(settings)?, given(table.as_mut(), "table")?) };
        let addr: Addr = given(addr, "address")?.parse()?;
        ensure!(
            !switch.ports.is_empty(),
            "name the ports in the settings: a controller refuses routes to others"
        );
        ensure!(
            tls.unsettled([&addr].into_iter()).is_none(),
            "{addr} is TCP: set tls_cert, tls_key and tls_ca, or else insecure"
        );
        let empty = Table::new(switch, Image::empty(Default::default()))?;
        let listening = boundary::apart(move || empty.listen(&addr, &tls.load()?));
        *out = Box::into_raw(Box::new(listening.map_err(Failed)?));
        Ok(())
    })
}

/// Ends the table's thread, and frees it. Its readers go on working, with the routes as they last were.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_close(table: *mut Table) {
    // SAFETY: the caller's.
    unsafe { free(table) }
}

/// The table's size and version. It may wait for an update.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_measure(
    table: *const Table,
    figures: *mut concise_figures,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (table, out) =
            unsafe { (given(table.as_ref(), "table")?, given(figures.as_mut(), "figures")?) };
        let table = table.stats().table;
        *out = concise_figures {
            names: table.names as u64,
            bytes: table.bytes as u64,
            version: table.version,
        };
        Ok(())
    })
}

/// Makes a reader. It may wait for an update.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_reader_open(
    table: *const Table,
    reader: *mut *mut Reader,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (table, out) =
            unsafe { (given(table.as_ref(), "table")?, given(reader.as_mut(), "reader")?) };
        *out = Box::into_raw(Box::new(table.reader()));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_reader_close(reader: *mut Reader) {
    // SAFETY: the caller's.
    unsafe { free(reader) }
}

/// Writes the bytes of the name that is spelled `spelled`, as in a routes file. `*length` is the room at
/// `name`, and afterwards the name's length.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_name(
    reader: *mut Reader,
    spelled: *const c_char,
    name: *mut u8,
    length: *mut usize,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        unsafe {
            let (reader, length) =
                (given(reader.as_mut(), "reader")?, given(length.as_mut(), "length")?);
            let bytes = reader.latest().fields.parse(given(text(spelled)?, "spelled")?)?;
            copy(&bytes, items_mut(name, std::mem::replace(length, bytes.len()), "name")?)
        }
    })
}

/// Gives the id of a name's action, or CONCISE_UNKNOWN or CONCISE_BUSY.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_lookup(
    reader: *mut Reader,
    name: *const u8,
    length: usize,
    id: *mut u32,
) -> c_int {
    // SAFETY: the caller's.
    unsafe { concise_lookup_burst(reader, name, length, 1, id) }
}

/// The same for `count` names of `length` bytes each, end to end. Bursts of 128 or more are the fastest.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_lookup_burst(
    reader: *mut Reader,
    names: *const u8,
    length: usize,
    count: usize,
    ids: *mut u32,
) -> c_int {
    guarded(|| {
        ensure!((1..=crate::name::MAX_NAME).contains(&length), "no name has {length} bytes");
        let total = length.checked_mul(count).context("count is too great")?;
        // SAFETY: the caller's.
        let (reader, names, ids) = unsafe {
            (
                given(reader.as_mut(), "reader")?,
                items(names, total, "names")?,
                items_mut(ids, count, "ids")?,
            )
        };
        let otherwise =
            |answer| if answer == Answer::BUSY { CONCISE_BUSY } else { CONCISE_UNKNOWN };
        reader.look_up(names, length, ids, |answer| answer.value().unwrap_or(otherwise(answer)));
        Ok(())
    })
}

/// Reads an action. Its id holds until the reader's next lookup, classification or `concise_name`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_action_of(
    reader: *mut Reader,
    id: u32,
    action: *mut concise_action,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (reader, out) =
            unsafe { (given(reader.as_mut(), "reader")?, given(action.as_mut(), "action")?) };
        let every_port = reader.every_port();
        let (kind, ports) =
            match reader.view().action(id).with_context(|| format!("there is no action {id}"))? {
                (_, Step::Drop) => (CONCISE_DROP, PortSet::default()),
                (_, Step::Controller) => (CONCISE_CONTROLLER, PortSet::default()),
                (_, Step::Flood) => (CONCISE_FLOOD, every_port),
                (_, Step::Ports(ports)) => (CONCISE_PORTS, *ports),
                (_, Step::OneOf(members)) => {
                    (CONCISE_BY_FRAME, members.iter().map(|(exit, _)| exit.port).collect())
                }
            };
        *out = concise_action { ports: ports.to_bits(), kind };
        Ok(())
    })
}

/// Writes an action as a routes file spells it, and a zero after it, in at most `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_action_text(
    reader: *mut Reader,
    id: u32,
    spelled: *mut c_char,
    size: usize,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (reader, out) = unsafe {
            (given(reader.as_mut(), "reader")?, items_mut(spelled.cast(), size, "spelled")?)
        };
        let (action, _) =
            reader.view().action(id).with_context(|| format!("there is no action {id}"))?;
        copy((action.shown() + "\0").as_bytes(), out)
    })
}

/// Decides `count` Ethernet frames that came in on the port at `in_port`, just as `concise forward` would.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_classify(
    reader: *mut Reader,
    in_port: usize,
    frames: *const concise_frame,
    count: usize,
    verdicts: *mut concise_verdict,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller's.
        let (reader, frames, out) = unsafe {
            (
                given(reader.as_mut(), "reader")?,
                items(frames, count, "frames")?,
                items_mut(verdicts, count, "verdicts")?,
            )
        };
        ensure!(frames.iter().all(|frame| !frame.data.is_null()), "a frame's data is NULL");
        for (frames, out) in frames.chunks(CHUNK).zip(out.chunks_mut(CHUNK)) {
            let mut lent = arrayvec::ArrayVec::<_, CHUNK>::new();
            frames.iter().for_each(|frame| lent.push(Lent { frame, was_refused: false }));
            for ((out, verdict), lent) in
                out.iter_mut().zip(reader.decide(in_port, &mut lent)?).zip(&lent)
            {
                let (ports, reason) = match *verdict {
                    _ if lent.was_refused => (0, CONCISE_READ_ONLY),
                    Verdict::Send(ports) => (ports.to_bits(), CONCISE_SENT),
                    Verdict::Drop(Reason::Unknown) => (0, CONCISE_UNKNOWN),
                    Verdict::Drop(reason) => (0, 1 + reason as u32),
                    Verdict::Refer(_) => (0, 1 + Reason::Controller as u32),
                    Verdict::Park => (0, CONCISE_BUSY),
                };
                *out = concise_verdict { ports, reason };
            }
        }
        Ok(())
    })
}

/// A reason's word, as `concise stats` has it; or NULL if there is no such reason.
#[unsafe(no_mangle)]
pub extern "C" fn concise_reason(reason: u32) -> *const c_char {
    static WORDS: LazyLock<[CString; Reason::NAMES.len()]> =
        LazyLock::new(|| Reason::NAMES.map(|word| CString::new(word).unwrap_or_default()));
    match reason {
        CONCISE_SENT => c"sent".as_ptr(),
        CONCISE_UNKNOWN => c"unknown".as_ptr(),
        CONCISE_BUSY => c"busy".as_ptr(),
        CONCISE_READ_ONLY => c"read_only".as_ptr(),
        _ => WORDS.get(reason as usize - 1).map_or(std::ptr::null(), |word| word.as_ptr()),
    }
}

/// A caller's frame, whose pointer is not null, for the length of its call.
struct Lent<'a> {
    frame: &'a concise_frame,
    was_refused: bool,
}

impl Frame for Lent<'_> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.frame.length
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the caller's.
        unsafe { std::slice::from_raw_parts(self.frame.data, self.frame.length) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        self.was_refused = !self.frame.writable;
        // SAFETY: the caller says that it may be written.
        self.frame
            .writable
            .then(|| unsafe { std::slice::from_raw_parts_mut(self.frame.data, self.frame.length) })
    }
}

fn copy(bytes: &[u8], out: &mut [u8]) -> Result<()> {
    let Some(out) = out.get_mut(..bytes.len()) else {
        bail!("it takes {} bytes, and there is room for {}", bytes.len(), out.len())
    };
    out.copy_from_slice(bytes);
    Ok(())
}

unsafe fn free<T>(pointer: *mut T) {
    guarded(|| {
        // SAFETY: it came from `Box::into_raw`, and the caller has done with it.
        drop((!pointer.is_null()).then(|| unsafe { Box::from_raw(pointer) }));
        Ok(())
    });
}

unsafe fn path(pointer: *const c_char) -> Option<PathBuf> {
    // SAFETY: the caller's.
    unsafe { bytes(pointer) }.map(|bytes| OsStr::from_bytes(bytes).into())
}

unsafe fn read(settings: *const concise_settings) -> Result<(Switch, net::Options)> {
    // SAFETY: the caller's. `size` comes first, and is checked before the rest is read. Zero is a value
    // of every field.
    unsafe {
        let size = settings.cast::<usize>().as_ref().copied();
        ensure!(
            size.is_none_or(|size| size == size_of::<concise_settings>()),
            "settings.size is not this release's sizeof(concise_settings)"
        );
        let zeroed = std::mem::zeroed();
        let settings = settings.as_ref().unwrap_or(&zeroed);
        let port = |&name: &*const c_char| given(text(name)?, "a port's name")?.parse();
        let ports = items(settings.ports, settings.port_count, "ports")?
            .iter()
            .map(port)
            .collect::<Result<_>>()?;
        let action = |pointer, usual| text(pointer)?.map_or(Ok(usual), str::parse);
        let (unknown, no_name) =
            (action(settings.unknown, Action::Drop)?, action(settings.no_name, Action::Flood)?);
        let files = [settings.tls_cert, settings.tls_key, settings.tls_ca].map(|file| path(file));
        Ok((
            table::switch(ports, unknown, no_name, settings.hairpin)?,
            net::Options::new(files, settings.insecure)?,
        ))
    }
}
