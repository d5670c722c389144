//! Runs the independent replicates.

use crate::failure::Outcome;
use crate::numeric::parallel;

pub const REPLICATES: usize = 16;
/// The numbers that all threads' clouds may hold together: 2 GB.
const WORKSPACE: usize = 250_000_000;

/// Runs `count` tasks, as many at once as their `size` allows, and hands over the results in order.
pub fn in_waves<T: Send>(
    count: usize,
    size: usize,
    task: impl Fn(usize) -> Outcome<T> + Sync,
    mut receive: impl FnMut(usize, T),
) -> Outcome<()> {
    let wave = (WORKSPACE / size.max(1)).clamp(1, 64);
    for first in (0..count).step_by(wave) {
        let results = parallel::map(first..count.min(first + wave), &task)?;
        (first..).zip(results).for_each(|(number, result)| receive(number, result));
    }
    Ok(())
}
