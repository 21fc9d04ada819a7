//! The functions of the C library. include/concise.h is generated from this crate, and the doc
//! comments become its comments.
//!
//! Every function checks its pointers for null, and otherwise trusts them to be as the header says.
//!
//! Only the header is a public interface. The Rust in this crate is internal to Concise.
#![allow(unsafe_code, non_camel_case_types)]

mod borrowed;
mod boundary;
mod settings;
mod table;
mod types;

use std::ffi::{CString, c_char, c_int};
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use arrayvec::ArrayVec;
use model::name::MAX_NAME;
use model::port::PortSet;
use model::table::Image;
use model::text::count;
use pipeline::{DropReason, Target};
use protocol::net::Addr;

use borrowed::BorrowedFrame;
use boundary::{Failed, free, items, items_mut, non_null, path, text, with_status};
use table::{CHUNK, Reader, Table};
use types::{
    CONCISE_BUSY, CONCISE_BY_FRAME, CONCISE_CONTROLLER, CONCISE_DROP, CONCISE_FLOOD,
    CONCISE_NO_ROOM, CONCISE_PORTS, CONCISE_READ_ONLY, CONCISE_SENT, CONCISE_UNKNOWN,
    concise_action, concise_buffer, concise_figures, concise_frame, concise_settings,
    concise_verdict,
};

/// Returns the message of the last call that failed on this thread. The string belongs to the
/// library, and is valid until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn concise_error() -> *const c_char {
    boundary::last_message()
}

/// Opens the file at the path `image`, which `concise build` wrote, and stores the new table in
/// `*table`. `settings` may be NULL if the program only looks names up.
///
/// # Safety
/// `image` must be a C string. `settings` must be NULL or filled in as `concise_settings`
/// describes. `table` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_open(
    image: *const c_char,
    settings: *const concise_settings,
    table: *mut *mut Table,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that `image` is a C string, `settings` is valid and `table`
        // is writable, unless they are null.
        let (path, (switch, _), out) =
            unsafe { (path(image), settings::read(settings)?, non_null(table.as_mut(), "table")?) };
        let image = Image::read(&non_null(path, "image")?).map_err(Failed)?;
        *out = Box::into_raw(Box::new(Table::new(switch, image)?));
        Ok(())
    })
}

/// Creates an empty table, stores it in `*table`, and starts a thread that listens at `address` for
/// a controller. The address is a Unix socket's path, or host:port. Every name is unknown until a
/// controller has connected and sent its routes. `settings` must name the ports.
///
/// # Safety
/// `address` must be a C string. `settings` must be filled in as `concise_settings` describes.
/// `table` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_listen(
    address: *const c_char,
    settings: *const concise_settings,
    table: *mut *mut Table,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that `address` is a C string, `settings` is valid and `table`
        // is writable, unless they are null.
        let (addr, (switch, tls), out) = unsafe {
            (text(address)?, settings::read(settings)?, non_null(table.as_mut(), "table")?)
        };
        let addr: Addr = non_null(addr, "address")?.parse()?;
        ensure!(
            !switch.ports.is_empty(),
            "the settings name no ports; name them, as a controller refuses routes to other ports"
        );
        ensure!(
            tls.find_unsecured([&addr].into_iter()).is_none(),
            "{addr} is TCP: set tls_cert, tls_key and tls_ca, or else insecure"
        );
        let empty = Table::new(switch, Image::empty(Default::default()))?;
        let listening = boundary::with_signals_blocked(move || empty.listen(&addr, &tls.load()?));
        *out = Box::into_raw(Box::new(listening.map_err(Failed)?));
        Ok(())
    })
}

/// Stops the table's thread, if it has one, and frees the table. The table's readers keep working,
/// with the last routes that the table had.
///
/// # Safety
/// `table` must be NULL or an open table. No thread may use it during or after this call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_close(table: *mut Table) {
    // SAFETY: the caller promises that `table` is null or an open table, which came from
    // `Box::into_raw`, and that nothing uses it again.
    unsafe { free(table) }
}

/// Stores the table's size and version in `*figures`. The call may wait for an update to finish.
///
/// # Safety
/// `table` must be an open table, and `figures` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_measure(
    table: *const Table,
    figures: *mut concise_figures,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that `table` is open and `figures` is writable, unless they
        // are null.
        let (table, out) =
            unsafe { (non_null(table.as_ref(), "table")?, non_null(figures.as_mut(), "figures")?) };
        let table = table.stats().table;
        *out = concise_figures {
            names: table.names as u64,
            bytes: table.bytes as u64,
            version: table.version,
        };
        Ok(())
    })
}

/// Creates a reader of `table`, and stores it in `*reader`. The call may wait for an update to
/// finish.
///
/// # Safety
/// `table` must be an open table, and `reader` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_reader_open(
    table: *const Table,
    reader: *mut *mut Reader,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that `table` is open and `reader` is writable, unless they
        // are null.
        let (table, out) =
            unsafe { (non_null(table.as_ref(), "table")?, non_null(reader.as_mut(), "reader")?) };
        *out = Box::into_raw(Box::new(table.reader()));
        Ok(())
    })
}

/// Frees a reader.
///
/// # Safety
/// `reader` must be NULL or an open reader. No thread may use it during or after this call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_reader_close(reader: *mut Reader) {
    // SAFETY: the caller promises that `reader` is null or an open reader, which came from
    // `Box::into_raw`, and that nothing uses it again.
    unsafe { free(reader) }
}

/// Converts the text `spelled`, which is a name as a routes file writes it, to the bytes that a
/// lookup takes, and writes them to `name`. Before the call, `*length` is the size of the buffer at
/// `name`. After the call, `*length` is the length of the name.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using. `spelled` must be a C string.
/// `length` must be readable and writable, and `name` must point to `*length` writable bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_name(
    reader: *mut Reader,
    spelled: *const c_char,
    name: *mut u8,
    length: *mut usize,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that only this thread uses `reader`, that `spelled` is a C
        // string, that `length` is readable and writable, and that `name` points to `*length`
        // writable bytes, unless they are null.
        unsafe {
            let (reader, length) =
                (non_null(reader.as_mut(), "reader")?, non_null(length.as_mut(), "length")?);
            let bytes = reader.latest().fields.parse(non_null(text(spelled)?, "spelled")?)?;
            copy(&bytes, items_mut(name, std::mem::replace(length, bytes.len()), "name")?)
        }
    })
}

/// Looks up the name of `length` bytes at `name`. Stores in `*id` the id of the name's action, or
/// CONCISE_UNKNOWN or CONCISE_BUSY.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using. `name` must point to `length`
/// readable bytes, and `id` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_lookup(
    reader: *mut Reader,
    name: *const u8,
    length: usize,
    id: *mut u32,
) -> c_int {
    with_status(|| {
        check_length(length)?;
        // SAFETY: the caller promises that only this thread uses `reader`, that `name` points to
        // `length` readable bytes and that `id` is writable, unless they are null.
        let (reader, name, id) = unsafe {
            (
                non_null(reader.as_mut(), "reader")?,
                items(name, length, "name")?,
                non_null(id.as_mut(), "id")?,
            )
        };
        *id = reader.look_up(name);
        Ok(())
    })
}

/// Looks up `count` names of `length` bytes each, which lie end to end at `names`. Stores in
/// `ids[n]` the id of the nth name's action, or CONCISE_UNKNOWN or CONCISE_BUSY. Bursts of 128
/// names or more are the fastest.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using. `names` must point to `count *
/// length` readable bytes, and `ids` must point to `count` writable ids.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_lookup_burst(
    reader: *mut Reader,
    names: *const u8,
    length: usize,
    count: usize,
    ids: *mut u32,
) -> c_int {
    with_status(|| {
        check_length(length)?;
        let total = length.checked_mul(count).context("count * length overflows size_t")?;
        // SAFETY: the caller promises that only this thread uses `reader`, that `names` points to
        // `total` readable bytes and that `ids` points to `count` writable ids, unless they are
        // null.
        let (reader, names, ids) = unsafe {
            (
                non_null(reader.as_mut(), "reader")?,
                items(names, total, "names")?,
                items_mut(ids, count, "ids")?,
            )
        };
        reader.look_up_burst(names, length, ids);
        Ok(())
    })
}

/// Stores in `*action` the kind and the ports of the action with this `id`. An id from a lookup is
/// valid until the reader's next lookup, classification or `concise_name`.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using, and `action` must be writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_action_of(
    reader: *mut Reader,
    id: u32,
    action: *mut concise_action,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that only this thread uses `reader` and that `action` is
        // writable, unless they are null.
        let (reader, out) =
            unsafe { (non_null(reader.as_mut(), "reader")?, non_null(action.as_mut(), "action")?) };
        let every_port = reader.every_port();
        let fib = reader.fib();
        let (action, _) = fib.entry(id).with_context(|| format!("there is no action {id}"))?;
        let (kind, ports) = match &action.target {
            Target::Drop(_) if action.punt.is_some() => (CONCISE_CONTROLLER, PortSet::EMPTY),
            Target::Drop(_) => (CONCISE_DROP, PortSet::EMPTY),
            Target::Flood => (CONCISE_FLOOD, every_port),
            Target::Back { .. } => (CONCISE_BY_FRAME, every_port),
            Target::Ports(ports) | Target::Learned(ports) => (CONCISE_PORTS, *ports),
            Target::NextHop(hop) | Target::LearnedRemote(hop) => {
                (CONCISE_BY_FRAME, fib.next_hop(*hop).port.into())
            }
            target @ (Target::Group(_) | Target::Pool(_)) => {
                let hops = fib.pool(target).into_iter().flat_map(|pool| pool.hops());
                (CONCISE_BY_FRAME, hops.map(|hop| fib.next_hop(hop).port).collect())
            }
        };
        *out = concise_action { ports: ports.to_bits(), kind };
        Ok(())
    })
}

/// Writes the action with this `id` to `spelled`, as a routes file writes it, with a terminating
/// NUL. Returns CONCISE_INVALID if the text and the NUL need more than `size` bytes. An id from a
/// lookup is valid until the reader's next lookup, classification or `concise_name`.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using, and `spelled` must point to
/// `size` writable bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_action_text(
    reader: *mut Reader,
    id: u32,
    spelled: *mut c_char,
    size: usize,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that only this thread uses `reader` and that `spelled` points
        // to `size` writable bytes, unless they are null.
        let (reader, out) = unsafe {
            (non_null(reader.as_mut(), "reader")?, items_mut(spelled.cast(), size, "spelled")?)
        };
        let (_, action) =
            reader.fib().entry(id).with_context(|| format!("there is no action {id}"))?;
        copy((action.shown() + "\0").as_bytes(), out)
    })
}

/// Classifies `count` Ethernet frames exactly as `concise forward` would, and stores the verdict on
/// `frames[n]` in `verdicts[n]`. `in_port` is the index, in the settings' `ports`, of the port that
/// the frames came in on.
///
/// # Safety
/// `reader` must be an open reader that no other thread is using. `frames` must point to `count`
/// frames, and `verdicts` to `count` writable verdicts. Each frame's `data` must point to `length`
/// readable bytes. If a frame is `writable`, its bytes must be writable, and nothing else may use
/// them during the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_classify(
    reader: *mut Reader,
    in_port: usize,
    frames: *const concise_frame,
    count: usize,
    verdicts: *mut concise_verdict,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that only this thread uses `reader`, that `frames` points to
        // `count` frames and that `verdicts` points to `count` writable verdicts, unless they are
        // null.
        let (reader, frames, out) = unsafe {
            (
                non_null(reader.as_mut(), "reader")?,
                items(frames, count, "frames")?,
                items_mut(verdicts, count, "verdicts")?,
            )
        };
        ensure!(frames.iter().all(|frame| !frame.data.is_null()), "a frame's data is NULL");
        for (frames, out) in frames.chunks(CHUNK).zip(out.chunks_mut(CHUNK)) {
            let mut borrowed = ArrayVec::<_, CHUNK>::new();
            // SAFETY: the caller promises the bytes of each frame for the whole call.
            borrowed.extend(frames.iter().map(|frame| unsafe { BorrowedFrame::fixed(frame) }));
            reader.classify(in_port, &mut borrowed, out)?;
        }
        Ok(())
    })
}

/// Does what `concise_classify` does, and also adds and removes the VLAN tags that actions ask for.
/// If a frame's start or length changes, its `data`, `length` and `headroom` are updated.
///
/// # Safety
/// The same holds as for `concise_classify`, and `frames` must be writable. If a frame is
/// `writable`, so must its `headroom` be, and nothing else may use that during the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn concise_process(
    reader: *mut Reader,
    in_port: usize,
    frames: *mut concise_buffer,
    count: usize,
    verdicts: *mut concise_verdict,
) -> c_int {
    with_status(|| {
        // SAFETY: the caller promises that only this thread uses `reader`, and that `frames` and
        // `verdicts` each point to `count` writable items, unless they are null.
        let (reader, frames, out) = unsafe {
            (
                non_null(reader.as_mut(), "reader")?,
                items_mut(frames, count, "frames")?,
                items_mut(verdicts, count, "verdicts")?,
            )
        };
        ensure!(frames.iter().all(|frame| !frame.data.is_null()), "a frame's data is NULL");
        for (frames, out) in frames.chunks_mut(CHUNK).zip(out.chunks_mut(CHUNK)) {
            let mut borrowed = ArrayVec::<_, CHUNK>::new();
            // SAFETY: the caller promises the bytes and the headroom of each frame for the whole
            // call.
            borrowed.extend(frames.iter().map(|&frame| unsafe { BorrowedFrame::movable(frame) }));
            reader.classify(in_port, &mut borrowed, out)?;
            for (frame, borrowed) in frames.iter_mut().zip(&borrowed) {
                *frame = borrowed.buffer();
            }
        }
        Ok(())
    })
}

/// Returns the name of a verdict's reason, or NULL if there is no such reason. A reason for a drop
/// has the name that `concise stats` shows. The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn concise_reason(reason: u32) -> *const c_char {
    static NAMES: LazyLock<[CString; DropReason::NAMES.len()]> =
        LazyLock::new(|| DropReason::NAMES.map(|name| CString::new(name).unwrap_or_default()));
    match reason {
        CONCISE_SENT => c"sent".as_ptr(),
        CONCISE_UNKNOWN => c"unknown".as_ptr(),
        CONCISE_BUSY => c"busy".as_ptr(),
        CONCISE_READ_ONLY => c"read_only".as_ptr(),
        CONCISE_NO_ROOM => c"no_room".as_ptr(),
        _ => NAMES.get(reason as usize - 1).map_or(std::ptr::null(), |name| name.as_ptr()),
    }
}

#[inline(always)]
fn check_length(length: usize) -> Result<()> {
    ensure!((1..=MAX_NAME).contains(&length), "length must be from 1 to {MAX_NAME}, not {length}");
    Ok(())
}

/// Copies `bytes` to the start of `out`, or fails if they do not fit.
fn copy(bytes: &[u8], out: &mut [u8]) -> Result<()> {
    let Some(out) = out.get_mut(..bytes.len()) else {
        bail!("the result needs {}, but the buffer holds {}", count(bytes.len(), "byte"), out.len())
    };
    out.copy_from_slice(bytes);
    Ok(())
}
