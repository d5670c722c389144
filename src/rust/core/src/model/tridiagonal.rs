//! A matrix with one diagonal on each side of the main one.

use super::banded::Band;
use super::dynamics::{is_consecutive, Dynamics};
use super::kernel::{Kernel, Spec};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes};
use super::state_space::{Hidden, StateSpace};
use crate::failure::{Failure, Outcome};
use crate::numeric::pivot::SEMIDEFINITE;
use crate::numeric::recycled;
use crate::watch::Watch;

/// A diagonal of one number is recycled.
struct Tridiagonal<'a> {
    n: usize,
    diag: &'a [f64],
    off: &'a [f64],
    /// Then it is all noise.
    is_diagonal: bool,
}

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    let (diag, off) = (spec.numbers("diag"), spec.numbers("off"));
    Ok(Box::new(Tridiagonal { n: spec.size(), diag, off, is_diagonal: off.iter().all(|&x| x == 0.0) }))
}

impl Kernel for Tridiagonal<'_> {
    fn size(&self) -> usize {
        self.n
    }

    fn parameters(&self) -> usize {
        self.diag.len() + self.off.len()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        EntrySlopes::one_by_one(entries, |i, j, visit| {
            match i.abs_diff(j) {
                0 if self.is_diagonal && !entries.with_noise => return 0.0,
                0 => visit(i.min(self.diag.len() - 1), 1.0),
                1 => visit(self.diag.len() + i.min(j).min(self.off.len() - 1), 1.0),
                _ => return 0.0,
            }
            self.entry(i, j)
        })
    }

    fn reach(&self) -> Option<usize> {
        Some(usize::MAX)
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        match i.abs_diff(j) {
            0 if !self.is_diagonal => recycled(self.diag, i),
            1 => recycled(self.off, i.min(j)),
            _ => 0.0,
        }
    }

    fn noise(&self, k: usize) -> f64 {
        if self.is_diagonal {
            recycled(self.diag, k)
        } else {
            0.0
        }
    }

    fn rounding(&self) -> f64 {
        0.0
    }

    fn is_semidefinite(&self) -> Outcome<bool> {
        let mut pivot = f64::INFINITY;
        for at in 0..self.n {
            let off = if at > 0 { self.entry(at, at - 1) } else { 0.0 };
            pivot =
                (1.0 + SEMIDEFINITE) * self.entry(at, at) - if off == 0.0 { 0.0 } else { off / pivot * off };
            if pivot < 0.0 {
                return Err(Failure::NotPositive { at });
            }
        }
        Ok(true)
    }

    fn sites(&self) -> Option<Sites> {
        (!self.is_diagonal).then(|| Sites::in_line(self.n))
    }

    fn repeats(&self, _: usize, _: usize) -> bool {
        self.is_diagonal
    }

    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        let step = Box::new(|k: usize| Hidden { noise: self.noise(order[k]), ..Hidden::default() });
        self.is_diagonal.then_some(StateSpace { rank: 0, start: Default::default(), is_steady: true, step })
    }

    fn dynamics<'b>(&'b self, order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        if self.is_diagonal {
            return Some(Vec::new());
        }
        is_consecutive(order).then_some(())?;
        let band = Band::new(order.len(), 1, |i, j| self.signal(order[i], order[j]), &Watch::default());
        Some(vec![band.ok()?.of_covariance()])
    }

    fn is_tridiagonal(&self) -> bool {
        true
    }

    fn loadings(&self) -> Option<Vec<f64>> {
        self.is_diagonal.then(Vec::new)
    }
}
