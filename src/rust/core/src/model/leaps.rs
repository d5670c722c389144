//! Many steps of a stationary series as one move, so that a gap costs its logarithm and not its length. The moves over
//! 1, 2, 4, ... steps come from repeated squaring. Shocks are only ever added, so nothing cancels near a unit root.

use super::dynamics::{Dynamics, Move};
use super::state_space::Hidden;
use crate::numeric::small::*;

/// A transition's entries below this are set to zero, since subnormal numbers are slow.
const FADED: f64 = 1e-150;

fn unless_faded(x: f64) -> f64 {
    if x.abs() < FADED {
        0.0
    } else {
        x
    }
}

/// A step that has no shock of its own, followed by `skipped` like it whose coordinates are integrated out.
pub fn across_gap(step: Hidden, mut skipped: usize) -> Hidden {
    let mut whole = step;
    let mut transition = plus_outer(step.transition, 1.0, step.input, step.loading);
    let mut shock = plus_outer(diagonal(0.0), step.noise, step.input, step.input);
    while skipped > 0 {
        if skipped % 2 == 1 {
            whole.transition = product(transition, whole.transition);
            whole.input = apply(transition, whole.input);
            whole.shock = add(sandwich(transition, whole.shock), shock);
        }
        shock = add(sandwich(transition, shock), shock);
        transition = product(transition, transition).map(|row| row.map(unless_faded));
        skipped /= 2;
    }
    whole
}

/// A full transition by rows, and shocks as in `Move`.
#[derive(Clone)]
struct Leap {
    transition: Vec<f64>,
    shocks: Vec<f64>,
}

/// The moves of a state of any size over any number of steps.
pub struct Leaps {
    size: usize,
    /// Over 1, 2, 4, ... steps.
    doublings: Vec<Leap>,
    /// The steps of the move that was set last.
    last: usize,
}

impl Leaps {
    /// From dynamics whose move never changes.
    pub fn new(one_step: &Dynamics) -> Self {
        let size = one_step.size();
        let mut transition = vec![0.0; size * size];
        let cells =
            one_step.runs.iter().enumerate().flat_map(|(i, run)| run.clone().map(move |j| i * size + j));
        cells.zip(&one_step.now.transition).for_each(|(cell, &entry)| transition[cell] = entry);
        Self { size, doublings: vec![Leap { transition, shocks: one_step.now.shocks.clone() }], last: 0 }
    }

    /// Makes `now`, which only this may change, the move over at least one step.
    pub fn set(&mut self, steps: usize, now: &mut Move) {
        if steps == std::mem::replace(&mut self.last, steps) {
            return;
        }
        let top = steps.ilog2() as usize;
        while self.doublings.len() <= top {
            let longest = &self.doublings[self.doublings.len() - 1];
            self.doublings.push(self.join(longest, longest));
        }
        let parts = (0..top).filter(|bit| steps >> bit & 1 == 1);
        let whole =
            parts.fold(self.doublings[top].clone(), |whole, bit| self.join(&whole, &self.doublings[bit]));
        (now.transition, now.shocks) = (whole.transition, whole.shocks);
    }

    fn join(&self, first: &Leap, second: &Leap) -> Leap {
        let (size, rows) = (self.size, || second.transition.chunks(self.size));
        let entry = |row: &[f64], j: usize| (0..size).map(|k| row[k] * first.transition[k * size + j]).sum();
        let transition = rows().flat_map(|row| (0..size).map(move |j| unless_faded(entry(row, j)))).collect();
        let moved = first.shocks.chunks(size).flat_map(|shock| {
            rows().map(move |row| unless_faded(row.iter().zip(shock).map(|(a, x)| a * x).sum()))
        });
        Leap { transition, shocks: compress(moved.chain(second.shocks.iter().copied()).collect(), size) }
    }
}

/// At most `size` shocks with the same covariance, by Givens rotations.
fn compress(mut shocks: Vec<f64>, size: usize) -> Vec<f64> {
    for j in 0..size.min(shocks.len() / size) {
        let (kept, later) = shocks[j * size..].split_at_mut(size);
        for other in later.chunks_mut(size).filter(|other| other[j] != 0.0) {
            let length = kept[j].hypot(other[j]);
            let (cos, sin) = (kept[j] / length, other[j] / length);
            for (a, b) in kept[j..].iter_mut().zip(&mut other[j..]) {
                (*a, *b) = (cos * *a + sin * *b, cos * *b - sin * *a);
            }
        }
    }
    shocks.truncate(size * size);
    shocks
}
