//! The only way to other threads. Outside a pool nothing may call rayon: it would start its global pool, which
//! hangs in a forked process. Results keep their order, so the bits do not depend on the threads.

use crate::failure::Outcome;
use rayon::prelude::*;

fn has_threads() -> bool {
    rayon::current_thread_index().is_some() && rayon::current_num_threads() > 1
}

pub fn map<T: Send, U: Send>(
    items: impl IntoIterator<Item = T>,
    job: impl Fn(T) -> Outcome<U> + Sync + Send,
) -> Outcome<Vec<U>> {
    let items: Vec<T> = items.into_iter().collect();
    if items.len() < 2 || !has_threads() {
        return items.into_iter().map(job).collect();
    }
    items.into_par_iter().map(job).collect()
}

pub fn for_each<T: Send>(
    items: impl IntoIterator<Item = T>,
    job: impl Fn(T) -> Outcome<()> + Sync + Send,
) -> Outcome<()> {
    map(items, job).map(drop)
}

pub fn join<T: Send>(first: impl FnOnce() -> T + Send, second: impl FnOnce() -> T + Send) -> (T, T) {
    if has_threads() {
        rayon::join(first, second)
    } else {
        (first(), second())
    }
}
