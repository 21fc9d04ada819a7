//! Reloading a daemon's routes file and certificates, on SIGHUP or on `concise reload`.
//!
//! A signal has no answer, so `concise reload` uses a socket. That socket is abstract and is named
//! after the process id, so it needs no flag and leaves no file. It serves only root and the
//! daemon's own user.

use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use anyhow::{Context, Result, anyhow};
use controller::{ChangeError, Role};
use model::routes::{ReadOptions, Routes};
use protocol::net::{self, Security};
use rustix::net::sockopt::socket_peercred;
use serde::{Deserialize, Serialize};
use signal_hook::iterator::Signals;

use super::output::Stdout;

#[derive(clap::Args)]
pub struct Args {
    /// The process id of the forwarder or the controller
    pid: u32,
}

/// The daemon's answer, whose JSON a command of another release may read.
#[derive(Serialize, Deserialize)]
enum Answer {
    /// The lines that tell what the reload did, and then its warnings.
    #[serde(rename = "Ok")]
    Made([Vec<String>; 2]),
    #[serde(rename = "Err")]
    Refused(String),
    InDoubt(String),
}

const DOUBT: &str = "it is not known whether the routes were reloaded; it is safe to reload again";

fn address(pid: u32) -> std::io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("concise-reload-{pid}"))
}

pub fn run(&Args { pid }: &Args) -> Result<(), ChangeError> {
    let absent = || {
        format!("process {pid} is not a running forwarder or controller in this network namespace")
    };
    let stream = UnixStream::connect_addr(&address(pid)?).with_context(absent)?;
    if socket_peercred(&stream)?.pid.as_raw_pid() as u32 != pid {
        return Err(anyhow!(absent()).into());
    }
    let silence = format!("the process ended before it answered\n{DOUBT}");
    let [done, warnings] = match serde_json::from_reader(stream).unwrap_or(Answer::InDoubt(silence))
    {
        Answer::Made(lines) => lines,
        Answer::Refused(why) => return Err(anyhow!(why).into()),
        Answer::InDoubt(why) => return Err(ChangeError::InDoubt(anyhow!(why))),
    };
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
    /// A reload waits until the controller has started.
    pub routes: Option<(RoutesFile, Arc<OnceLock<Role>>)>,
}

impl Reloader {
    /// Starts the threads that reload at each of `hangups`, and for each client.
    pub fn start(self, mut hangups: Signals) -> Result<()> {
        let shared = Arc::new(Mutex::new(self));
        let reload = move || shared.lock().expect("a panic ends the process").reload_and_log();
        let spawn = || thread::Builder::new().name("reload".into());
        let on_signal = reload.clone();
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
                        Answer::Refused("only root and the process's own user may reload it".into())
                    };
                    // The client may have left.
                    let _ = client.write_all(&serde_json::to_vec(&answer).unwrap_or_default());
                }
            })?),
        }
        Ok(())
    }

    fn reload_and_log(&self) -> Answer {
        let answer = match self.reload() {
            Ok(lines) => Answer::Made(lines),
            Err(ChangeError::Refused(_, error)) => Answer::Refused(format!(
                "{error:#}\nthe reload failed, and the routes stay as they were"
            )),
            Err(ChangeError::InDoubt(error)) => Answer::InDoubt(format!("{error:#}\n{DOUBT}")),
        };
        match &answer {
            Answer::Made([done, _]) => done.iter().for_each(|line| log::info!("{line}")),
            Answer::Refused(why) | Answer::InDoubt(why) => log::error!("{why}"),
        }
        answer
    }

    /// Reloads everything, or after a refusal nothing.
    fn reload(&self) -> Result<[Vec<String>; 2], ChangeError> {
        let use_certificates = self.security.reread()?;
        let mut done = Vec::new();
        let mut warnings = Vec::new();
        if let Some((RoutesFile { path, options }, role)) = &self.routes {
            match role.wait().leading().map(|controller| controller.on_behalf_of("a reload")) {
                Some(controller) => {
                    let fleet = controller.fleet();
                    let fields = Some(controller.fields().clone());
                    let mut options =
                        ReadOptions { exact: options.fields.is_none(), fields, ..options.clone() };
                    if fleet.iter().all(|switch| switch.settings.addr.is_some()) {
                        options.switches = controller::fleet::names(&fleet);
                    }
                    let routes = Routes::open(path, &options)?;
                    let outcome = net::block_on(async { Ok(controller.replace(routes).await) })??;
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
