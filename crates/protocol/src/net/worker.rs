//! Single-threaded Tokio runtimes, on the calling thread or on a worker thread.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use daemon::shutdown::Shutdown;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::listener::MAX_CLIENTS;

/// How long a worker that stops waits for its blocking threads, before it leaves them running.
const STOP_WAIT: Duration = Duration::from_secs(1);

/// Makes a runtime whose blocking threads are called `name`.
fn runtime(name: &str) -> std::io::Result<Runtime> {
    // Each upload holds a blocking thread, and stalled uploads must not delay the other clients.
    Builder::new_current_thread()
        .thread_name(name)
        .max_blocking_threads(2 * MAX_CLIENTS)
        .enable_all()
        .build()
}

/// Runs `work` to completion on the calling thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = runtime("blocking")?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// A thread that serves sockets until the `Worker` is dropped.
pub struct Worker {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Worker {
    /// Starts a thread that runs `work`. Tasks that `work` spawns keep running after it returns. If
    /// `work` fails, the process is shut down with that error.
    pub fn spawn(
        name: &str,
        shutdown: &Shutdown,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<Worker> {
        let runtime = runtime(name)?;
        let shutdown = shutdown.clone();
        let (stop, stopped) = oneshot::channel();
        runtime
            .spawn(async move { work.await.unwrap_or_else(|error| shutdown.request(Err(error))) });
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_timeout(STOP_WAIT);
        })?;
        Ok(Worker { running: Some((stop, thread)) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // If the thread panicked, `Shutdown` has already reported the panic.
            let _ = thread.join();
        }
    }
}
