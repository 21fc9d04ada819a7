//! The fuzz target for a memif peer, which writes both the messages and the shared memory.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{self, AddressFamily, Shutdown, SocketFlags, SocketType};

use super::handshake::{as_client, as_server, receive_init};
use super::message::send_padded;
use super::settings::Settings;
use crate::port::spec::Socket;

/// No message has a number beyond its first bytes.
const MESSAGE: usize = 48;
const MESSAGES: usize = 6;

pub fn options(socket: &Socket) {
    let _ = Settings::of(socket, 1);
}

/// Reads `input` as some messages, followed by the memory that comes with each of them. If they
/// make a connection, copies frames out of its rings and into them.
pub fn run(input: &[u8]) {
    let Some((messages, memory)) = input.split_at_checked(MESSAGES * MESSAGE) else { return };
    let mut file = File::from(memfd_create("peer", MemfdFlags::ALLOW_SEALING).unwrap());
    file.write_all(memory).unwrap();
    let settings =
        Settings::of(&Socket { path: "".into(), options: vec!["rsize=2".into()] }, 1).unwrap();
    let serve = |socket: &_, settings: &_| as_server(socket, settings, &receive_init(socket)?.1);
    for handshake in [serve as fn(&_, &_) -> _, as_client] {
        let (near, far) =
            net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)
                .unwrap();
        for message in messages.chunks(MESSAGE) {
            send_padded(&far, message.into(), Some(file.as_fd())).unwrap();
        }
        net::shutdown(&far, Shutdown::Write).unwrap();
        handshake(&near, &settings).iter().for_each(|connection| connection.copy_frames());
    }
}
