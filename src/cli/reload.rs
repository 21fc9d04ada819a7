//! Reloading a daemon's routes file and certificates, on SIGHUP or on `concise reload`.
//!
//! A signal has no answer, so `concise reload` uses a socket. That socket is abstract and is named
//! after the process id, so it needs no flag and leaves no file. It serves only root and the
//! daemon's own user.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use controller::Role;
use model::routes::{ReadOptions, Routes};
use protocol::net::{self, Security};
use rustix::net::sockopt::socket_peercred;
use signal_hook::iterator::Signals;

use super::output::Stdout;

#[derive(clap::Args)]
pub struct Args {
    /// The process id of the forwarder or the controller
    pid: u32,
}

/// The lines that tell what a reload did and then its warnings, or else its error.
type Answer = Result<[Vec<String>; 2], String>;

fn address(pid: u32) -> std::io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("concise-reload-{pid}"))
}

pub fn run(&Args { pid }: &Args) -> Result<()> {
    let absent = || {
        format!("process {pid} is not a running forwarder or controller in this network namespace")
    };
    let mut stream = UnixStream::connect_addr(&address(pid)?).with_context(absent)?;
    ensure!(socket_peercred(&stream)?.pid.as_raw_pid() as u32 == pid, absent());
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    let answer: Answer =
        serde_json::from_slice(&answer).context("the process ended before it answered")?;
    let [done, warnings] = answer.map_err(|error| anyhow!(error))?;
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(done.iter().try_for_each(|line| writeln!(Stdout, "{line}"))?)
}

#[derive(Clone)]
pub struct RoutesFile {
    pub path: PathBuf,
    pub options: ReadOptions,
}

/// What a daemon reads again.
pub struct Reloader {
    pub security: Security,
    pub routes: Option<(RoutesFile, Role)>,
}

impl Reloader {
    /// Starts the threads that reload at each of `hangups`, and for each client.
    pub fn start(self, mut hangups: Signals) -> Result<()> {
        let shared = Arc::new(Mutex::new(self));
        let reload = move || shared.lock().expect("a panic ends the process").reload_and_log();
        let (spawn, on_signal) = (|| thread::Builder::new().name("reload".into()), reload.clone());
        spawn().spawn(move || hangups.forever().for_each(|_| drop(on_signal())))?;
        match UnixListener::bind_addr(&address(std::process::id())?) {
            Err(error) => log::warn!("`concise reload` cannot reach this process: {error}"),
            Ok(listener) => drop(spawn().spawn(move || {
                for mut client in listener.incoming().flatten() {
                    let is_trusted = socket_peercred(&client).is_ok_and(|peer| {
                        peer.uid.is_root() || peer.uid == rustix::process::geteuid()
                    });
                    let answer = if is_trusted {
                        reload()
                    } else {
                        Err("only root and the process's own user may reload it".into())
                    };
                    // The client may have left.
                    let _ = client.write_all(&serde_json::to_vec(&answer).unwrap_or_default());
                }
            })?),
        }
        Ok(())
    }

    fn reload_and_log(&self) -> Answer {
        let answer = self.reload().map_err(|error| {
            format!("{error:#}\nthe reload failed, and the routes stay as they were")
        });
        match &answer {
            Ok([done, _]) => done.iter().for_each(|line| log::info!("{line}")),
            Err(error) => log::error!("{error}"),
        }
        answer
    }

    /// Reloads everything, or after an error nothing.
    fn reload(&self) -> Result<[Vec<String>; 2]> {
        let (use_certificates, mut done, mut warnings) =
            (self.security.reread()?, Vec::new(), Vec::new());
        if let Some((RoutesFile { path, options }, role)) = &self.routes {
            match role.leading() {
                Some(controller) => {
                    let (fleet, fields) = (controller.fleet(), Some(controller.fields().clone()));
                    let mut options =
                        ReadOptions { exact: options.fields.is_none(), fields, ..options.clone() };
                    if fleet.iter().all(|switch| switch.settings.addr.is_some()) {
                        options.switches = controller::fleet::names(&fleet);
                    }
                    let outcome = net::block_on(controller.replace(Routes::open(path, &options)?))?;
                    done.push(format!("reloaded {}: {}", path.display(), outcome.counts));
                    warnings = outcome.warnings;
                }
                None => done.push(format!("only the leader reloads {}", path.display())),
            }
        }
        if let Some(use_certificates) = use_certificates {
            use_certificates();
            done.push("reloaded the certificates".into());
        }
        if done.is_empty() {
            done.push("there is no --routes file and no certificate to reload".into());
        }
        Ok([done, warnings])
    }
}
