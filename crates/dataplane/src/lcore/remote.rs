//! Giving ports to running lcores, and taking them away.
//!
//! The main thread sends an lcore a job and interrupts its poll loop. The lcore runs the job
//! between two rounds, in microseconds, and polls on. Ports are opened and closed on the main
//! thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use anyhow::Result;
use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use model::port::PortId;
use pipeline::Sizes;

use super::context::Context;
use super::poll::Lcore;
use super::transmit::TxShare;
use crate::port::{Receive, Transmit};

type Job = Box<dyn FnOnce(&mut Lcore) + Send>;

/// An lcore's end: its jobs, and the flag that says that there are some.
pub struct Mailbox {
    jobs: Receiver<Job>,
    interrupt: Arc<AtomicBool>,
}

impl Mailbox {
    /// Runs `lcore` and its jobs until the main thread's end is dropped, or until its inputs end.
    pub fn run(self, lcore: &mut Lcore, ends_with_input: bool, may_sleep: bool) -> Result<()> {
        loop {
            // Pairs with the store in `Lcores::interrupt`, so that the jobs before it are seen.
            self.interrupt.swap(false, SeqCst);
            loop {
                match self.jobs.try_recv() {
                    Ok(job) => job(lcore),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
            lcore.run(&self.interrupt, ends_with_input, may_sleep)?;
            if !self.interrupt.load(Relaxed) {
                return Ok(());
            }
        }
    }
}

/// The main thread's end of every lcore. Dropping it ends them.
pub struct Lcores {
    context: Arc<Context>,
    mailboxes: Vec<(Sender<Job>, Arc<AtomicBool>)>,
    /// How many receive queues have been given out in turn.
    turn: usize,
}

impl Lcores {
    pub fn new(context: &Arc<Context>) -> (Lcores, Vec<Mailbox>) {
        let pair = |_| {
            let ((sender, jobs), interrupt) = (channel::unbounded(), Arc::<AtomicBool>::default());
            ((sender, interrupt.clone()), Mailbox { jobs, interrupt })
        };
        let (mailboxes, far_ends) = context.wakers.iter().map(pair).unzip();
        (Lcores { context: context.clone(), mailboxes, turn: 0 }, far_ends)
    }

    fn interrupt(&self, lcore: usize, flag: &AtomicBool) {
        // Pairs with the swap in `Mailbox::run`.
        flag.store(true, SeqCst);
        self.context.wakers[lcore].wake();
    }

    /// Sends a job, and returns the receiver of its result. That gets nothing if the lcore has
    /// ended.
    fn send<T: Send + 'static>(
        &self,
        lcore: usize,
        job: impl FnOnce(&mut Lcore) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (jobs, flag) = &self.mailboxes[lcore];
        let (done, result) = channel::bounded(1);
        let _ = jobs.send(Box::new(move |lcore| drop(done.send(job(lcore)))));
        self.interrupt(lcore, flag);
        result
    }

    /// Runs a job on every lcore, and waits for the results.
    fn on_each<T: Send + 'static>(
        &self,
        job: impl Fn(&mut Lcore) -> T + Copy + Send + 'static,
    ) -> Vec<T> {
        let results: Vec<_> =
            (0..self.mailboxes.len()).map(|lcore| self.send(lcore, job)).collect();
        results.iter().flat_map(Receiver::recv).collect()
    }

    /// Gives the lcores the queues of a port, without waiting for them.
    pub fn attach(&mut self, port: PortId, rx: Vec<Box<dyn Receive>>, tx: Vec<Box<dyn Transmit>>) {
        let brings = rx.iter().map(|queue| queue.sizes()).max().unwrap_or(Sizes::Ordinary);
        let mut inputs: Vec<Vec<_>> = self.mailboxes.iter().map(|_| Vec::new()).collect();
        for queue in rx {
            // Frames can wait only for a transmit queue that their own lcore owns. The first lcore
            // owns a queue of every port, so it gets the inputs that can wait.
            let lcore = if queue.can_wait() { 0 } else { self.turn % inputs.len() };
            self.turn += usize::from(!queue.can_wait());
            inputs[lcore].push(queue);
        }
        for (lcore, (share, inputs)) in
            TxShare::of(tx, brings, &self.context).into_iter().zip(inputs).enumerate()
        {
            self.send(lcore, move |lcore| {
                lcore.attach_output(port, share);
                for queue in inputs {
                    lcore.attach_input(port, queue);
                }
            });
        }
    }

    /// Waits until every lcore has run the jobs that it has been sent.
    pub fn wait(&self) {
        self.on_each(|_| ());
    }

    /// Takes the queues of a port away from the lcores, and closes them.
    pub fn detach(&self, port: PortId) -> Result<()> {
        let inputs = self.on_each(move |lcore| lcore.detach_inputs(port));
        let outputs = self.on_each(move |lcore| lcore.detach_output(port));
        drop(inputs);
        outputs.into_iter().flatten().try_for_each(|mut queue| queue.flush())
    }

    pub fn clear_counters(&self, port: PortId) {
        self.on_each(move |lcore| lcore.clear_counters(port));
    }
}

impl Drop for Lcores {
    fn drop(&mut self) {
        for (lcore, (jobs, flag)) in std::mem::take(&mut self.mailboxes).into_iter().enumerate() {
            drop(jobs);
            self.interrupt(lcore, &flag);
        }
    }
}
