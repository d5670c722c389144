//! The driver of every sampler: it adds draws to independent replicates until their budget says to stop.

use super::budget::Budget;
use super::windows::LogMean;
use super::REPLICATES;
use crate::failure::Outcome;
use crate::numeric::parallel;
use crate::watch::Watch;
use std::ops::Range;

/// The numbers that the tasks of all threads may hold together: 2 GB.
const WORKSPACE: usize = 250_000_000;

/// How many tasks that hold this many numbers may run at once.
fn wave(size: usize) -> usize {
    (WORKSPACE / size.max(1)).clamp(1, 64)
}

/// Runs `count` tasks, as many at once as their `size` allows, and hands over the results in order.
pub fn in_waves<T: Send>(
    count: usize,
    size: usize,
    task: impl Fn(usize) -> Outcome<T> + Sync,
    mut receive: impl FnMut(usize, T),
) -> Outcome<()> {
    for first in (0..count).step_by(wave(size)) {
        let results = parallel::map(first..count.min(first + wave(size)), &task)?;
        (first..).zip(results).for_each(|(number, result)| receive(number, result));
    }
    Ok(())
}

/// What each replicate has summed, over this many draws in all.
pub struct Replicates<S> {
    pub each: Vec<S>,
    pub draws: usize,
    /// The numbers that a replicate holds while it is being lengthened.
    size: usize,
}

impl<S: Send> Replicates<S> {
    pub fn new(size: usize, empty: impl Fn() -> S) -> Self {
        Self { each: (0..REPLICATES).map(|_| empty()).collect(), draws: 0, size }
    }

    /// `extend` adds a range of a replicate's points to its sums, and advances the watch by their number.
    /// `judge` gives log P from all the sums and the number of draws. Returns the last result of `judge`.
    pub fn run(
        &mut self,
        budget: &Budget,
        watch: &Watch,
        extend: impl Fn(usize, Range<usize>, &mut S) -> Outcome<()> + Sync,
        judge: impl FnMut(&[S], usize) -> LogMean,
    ) -> Outcome<LogMean> {
        self.run_and_drain(budget, watch, extend, |_, _| (), judge)
    }

    /// For sums too large to keep sixteen times: `drain` may take them from each replicate in turn, once it is lengthened.
    pub fn run_and_drain(
        &mut self,
        budget: &Budget,
        watch: &Watch,
        extend: impl Fn(usize, Range<usize>, &mut S) -> Outcome<()> + Sync,
        mut drain: impl FnMut(usize, &mut S),
        mut judge: impl FnMut(&[S], usize) -> LogMean,
    ) -> Outcome<LogMean> {
        let mut total = budget.first;
        loop {
            let done = std::mem::replace(&mut self.draws, total);
            watch.plan(total - done);
            for (sums, first) in self.each.chunks_mut(wave(self.size)).zip((0..).step_by(wave(self.size))) {
                parallel::for_each((first..).zip(&mut *sums), |(r, sums)| {
                    extend(r, (done + r) / REPLICATES..(total + r) / REPLICATES, sums)
                })?;
                (first..).zip(sums).for_each(|(r, sums)| drain(r, sums));
            }
            let mean = judge(&self.each, total);
            let Some(more) = budget.next(total, mean.value, mean.error()) else { return Ok(mean) };
            total = more;
        }
    }
}
