//! Runs commands in a temporary folder, and checks their output, logs and exit statuses.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::eventually;

/// A folder in which commands run, and which holds their default sockets.
pub struct Lab {
    folder: tempfile::TempDir,
    started: AtomicUsize,
}

/// A running process, which is killed if the test ends before the process does.
pub struct Daemon {
    child: Child,
    line: String,
    out: PathBuf,
    err: PathBuf,
}

impl Lab {
    pub fn new() -> Lab {
        Lab { folder: tempfile::tempdir().unwrap(), started: AtomicUsize::new(0) }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Starts a shell command line, in which `concise` is the binary under test. The line's first
    /// command replaces the shell, so that signals reach that command.
    pub fn start(&self, line: &str) -> Daemon {
        // Relaxed: the counter only has to give distinct numbers, so it has no partner.
        let number = self.started.fetch_add(1, Ordering::Relaxed);
        let [out, err] = ["out", "err"].map(|kind| self.path(format!("{number}.{kind}")));
        let binaries = match super::is_compact() {
            true => Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compact")),
            false => Path::new(env!("CARGO_BIN_EXE_concise")).parent().unwrap(),
        };
        let library = std::env::var("CONCISE_LIBRARY");
        let child = Command::new("sh")
            .args(["-c", &format!("exec {line}")])
            .current_dir(self.folder.path())
            .env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()))
            .env("CONCISE_RUNTIME_DIR", self.path("run"))
            .env("XDG_RUNTIME_DIR", self.folder.path())
            .env("CONCISE_UNDER_TEST", env!("CARGO_BIN_EXE_concise"))
            .envs(library.map(|folder| ("PKG_CONFIG_PATH", folder + "/lib/pkgconfig")))
            .env_remove("RUST_LOG")
            .stdin(Stdio::null())
            .stdout(File::create(&out).unwrap())
            .stderr(File::create(&err).unwrap())
            .spawn()
            .unwrap();
        Daemon { child, line: line.into(), out, err }
    }

    /// Starts a forwarder, and waits until it forwards.
    #[track_caller]
    pub fn serve(&self, line: &str) -> Daemon {
        let mut daemon = self.start(line);
        daemon.await_log("forwarding between");
        daemon
    }

    /// Runs a command line that must succeed, and returns its stdout.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.start(line).finish()
    }

    #[track_caller]
    pub fn run_json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line)).unwrap()
    }

    pub fn succeeds(&self, line: &str) -> bool {
        self.start(line).wait().success()
    }

    /// Asserts that a command line fails with `status`, and prints each of `words` on stderr.
    #[track_caller]
    pub fn refused(&self, line: &str, status: i32, words: &[&str]) {
        self.start(line).fail(status, words);
    }
}

impl Daemon {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.err).unwrap()).into()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn await_log(&mut self, text: &str) {
        eventually(&format!("`{}` logs `{text}`", self.line), || {
            !self.is_running() || self.log().contains(text)
        });
        assert!(self.log().contains(text), "{} ended without `{text}`:\n{}", self.line, self.log());
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The number of open descriptors, and the resident kilobytes.
    pub fn footprint(&self) -> (usize, usize) {
        let path = format!("/proc/{}", self.id());
        let sizes = fs::read_to_string(format!("{path}/statm")).unwrap();
        let pages: usize = sizes.split(' ').nth(1).unwrap().parse().unwrap();
        (fs::read_dir(format!("{path}/fd")).unwrap().count(), 4 * pages)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually(&format!("`{}` ends", self.line), || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Waits for the process to fail with `status`, and asserts that its log has each of `words`.
    #[track_caller]
    pub fn fail(mut self, status: i32, words: &[&str]) {
        let (got, log, line) = (self.wait(), self.log(), &self.line);
        assert_eq!(got.code(), Some(status), "{line}\n{log}");
        assert!(words.iter().all(|word| log.contains(word)), "{line} should say {words:?}:\n{log}");
    }

    /// Waits for the process to succeed, and returns its stdout.
    #[track_caller]
    pub fn finish(mut self) -> String {
        let (status, out) = (self.wait(), fs::read_to_string(&self.out).unwrap());
        assert!(status.success(), "{}: {status}\n{out:.2000}", self.line);
        out
    }

    /// Waits for the process. Returns its stdout if it succeeds, and otherwise its status and log.
    #[track_caller]
    pub fn output(mut self) -> Result<String, (Option<i32>, String)> {
        match self.wait() {
            status if status.success() => Ok(self.finish()),
            status => Err((status.code(), self.log())),
        }
    }

    /// Ends the process with SIGTERM, as a service manager would, and returns its stdout.
    #[track_caller]
    pub fn stop(self) -> String {
        self.signal(Signal::TERM);
        self.finish()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{:.4000}", self.line, self.log());
        }
    }
}
