use std::thread::{self, JoinHandle};

use anyhow::Result;
use daemon::shutdown::Shutdown;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::listener::MAX_CLIENTS;

fn runtime() -> std::io::Result<Runtime> {
    // An upload holds a thread, and those that stall must not hold up the others.
    Builder::new_current_thread().max_blocking_threads(2 * MAX_CLIENTS).enable_all().build()
}

/// Runs a client on this thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = runtime()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// A thread that serves sockets until this is dropped.
pub struct Worker {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Worker {
    /// Runs `work`, and then the tasks that it spawned. If it fails, so does the process.
    pub fn spawn(
        name: &str,
        shutdown: &Shutdown,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<Worker> {
        let (runtime, shutdown, (end, ended)) = (runtime()?, shutdown.clone(), oneshot::channel());
        runtime
            .spawn(async move { work.await.unwrap_or_else(|error| shutdown.request(Err(error))) });
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let _ = runtime.block_on(ended);
            runtime.shutdown_background();
        })?;
        Ok(Worker { running: Some((end, thread)) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.running.take() {
            drop(end);
            // A panic has been reported through `Shutdown`.
            let _ = thread.join();
        }
    }
}
