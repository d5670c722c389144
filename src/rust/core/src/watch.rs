//! The link between a running job and whoever waits for it.

use crate::failure::{Failure, Outcome};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Watch {
    stopped: AtomicBool,
    planned: AtomicU64,
    done: AtomicU64,
}

impl Watch {
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Long loops call this at least every few tenths of a second.
    pub fn check(&self) -> Outcome<()> {
        if self.stopped.load(Relaxed) {
            return Err(Failure::Interrupted);
        }
        Ok(())
    }

    /// Announces more work, in any unit that `advance` shares.
    pub fn plan(&self, units: usize) {
        self.planned.fetch_add(units as u64, Relaxed);
    }

    pub fn advance(&self, units: usize) -> Outcome<()> {
        self.done.fetch_add(units as u64, Relaxed);
        self.check()
    }

    /// The share of the announced work that is done.
    pub fn fraction(&self) -> f64 {
        (self.done.load(Relaxed) as f64 / self.planned.load(Relaxed).max(1) as f64).min(1.0)
    }
}
