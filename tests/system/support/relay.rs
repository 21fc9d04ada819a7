//! A link to a TCP server on loopback, which a test can slow down, or cut in either direction.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

/// Whether requests, and whether answers, are held up. The flags carry no other data, so every
/// access is relaxed.
#[derive(Clone, Default)]
pub struct Link(Arc<[AtomicBool; 2]>);

impl Link {
    pub fn cut(&self, directions: [bool; 2]) {
        self.0.iter().zip(directions).for_each(|(own, is_cut)| own.store(is_cut, Relaxed));
    }

    /// Starts a relay to the `http://` URL `server`, and returns its own URL.
    pub fn relay(&self, server: &str, bytes_a_second: f64) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (link, server) = (self.clone(), server.replace("http://", ""));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                for (direction, ends) in [[&client, &server], [&server, &client]].iter().enumerate()
                {
                    let (link, ends) = (link.clone(), ends.map(|end| end.try_clone().unwrap()));
                    thread::spawn(move || link.pass(direction, ends, bytes_a_second));
                }
            }
        });
        url
    }

    /// What is held up by a cut arrives when that ends, as TCP would send it again.
    fn pass(&self, direction: usize, [mut from, mut to]: [TcpStream; 2], bytes_a_second: f64) {
        let _ = to.set_nodelay(true);
        let mut bytes = [0; 1 << 14];
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            while self.0[direction].load(Relaxed) {
                thread::sleep(Duration::from_millis(10));
            }
            thread::sleep(Duration::from_secs_f64(len as f64 / bytes_a_second));
            if to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
