//! The C interface. include/concise.h is generated from this crate, with its doc comments.
//!
//! Every function trusts its pointers as far as the header says, and checks them for null.
//!
//! Only the header is a public interface. The Rust in this crate is internal to Concise.
#![allow(unsafe_code, non_camel_case_types, clippy::missing_safety_doc)]

mod boundary;
mod frame;
mod settings;
mod table;
mod types;

use std::ffi::{CString, c_char, c_int};
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use model::classify::{DropReason, Verdict};
use model::name::MAX_NAME;
use model::port::PortSet;
use model::table::{Image, ResolvedAction};
use model::text::count;
use othello::Answer;
use protocol::net::Addr;

use boundary::{Failed, free, given, guarded, items, items_mut, path, text};
use frame::BorrowedFrame;
use table::{CHUNK, Reader, Table};
use types::{
    CONCISE_BUSY, CONCISE_BY_FRAME, CONCISE_CONTROLLER, CONCISE_DROP, CONCISE_FLOOD, CONCISE_PORTS,
    CONCISE_READ_ONLY, CONCISE_SENT, CONCISE_UNKNOWN, concise_action, concise_figures,
    concise_frame, concise_settings, concise_verdict,
};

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
            unsafe { (path(image), settings::read(settings)?, given(table.as_mut(), "table")?) };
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
            unsafe { (text(address)?, settings::read(settings)?, given(table.as_mut(), "table")?) };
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
        ensure!((1..=MAX_NAME).contains(&length), "no name has {length} bytes");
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
            match reader.fib().action(id).with_context(|| format!("there is no action {id}"))? {
                (_, ResolvedAction::Drop) => (CONCISE_DROP, PortSet::default()),
                (_, ResolvedAction::Controller) => (CONCISE_CONTROLLER, PortSet::default()),
                (_, ResolvedAction::Flood) => (CONCISE_FLOOD, every_port),
                (_, ResolvedAction::Ports(ports)) => (CONCISE_PORTS, *ports),
                (_, ResolvedAction::OneOf(members)) => {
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
            reader.fib().action(id).with_context(|| format!("there is no action {id}"))?;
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
            let mut borrowed = arrayvec::ArrayVec::<_, CHUNK>::new();
            frames
                .iter()
                .for_each(|frame| borrowed.push(BorrowedFrame { frame, was_refused: false }));
            for ((out, verdict), borrowed) in
                out.iter_mut().zip(reader.classify(in_port, &mut borrowed)?).zip(&borrowed)
            {
                let (ports, reason) = match *verdict {
                    _ if borrowed.was_refused => (0, CONCISE_READ_ONLY),
                    Verdict::Send(ports) => (ports.to_bits(), CONCISE_SENT),
                    Verdict::Drop(DropReason::Unknown) => (0, CONCISE_UNKNOWN),
                    Verdict::Drop(reason) => (0, 1 + reason as u32),
                    Verdict::Punt(_) => (0, 1 + DropReason::Controller as u32),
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
    static WORDS: LazyLock<[CString; DropReason::NAMES.len()]> =
        LazyLock::new(|| DropReason::NAMES.map(|word| CString::new(word).unwrap_or_default()));
    match reason {
        CONCISE_SENT => c"sent".as_ptr(),
        CONCISE_UNKNOWN => c"unknown".as_ptr(),
        CONCISE_BUSY => c"busy".as_ptr(),
        CONCISE_READ_ONLY => c"read_only".as_ptr(),
        _ => WORDS.get(reason as usize - 1).map_or(std::ptr::null(), |word| word.as_ptr()),
    }
}

fn copy(bytes: &[u8], out: &mut [u8]) -> Result<()> {
    let Some(out) = out.get_mut(..bytes.len()) else {
        bail!("it takes {}, and there is room for {}", count(bytes.len(), "byte"), out.len())
    };
    out.copy_from_slice(bytes);
    Ok(())
}
