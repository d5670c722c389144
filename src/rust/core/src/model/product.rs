//! The entrywise product of kernels of one size.

use super::kernel::{differentiate_combined, fill_combined, signals_combined, Kernel, Members};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes};
use super::state_space::StateSpace;
use crate::failure::Outcome;
use crate::numeric::lanes::Lanes;

pub struct Product<'a>(pub Vec<Box<dyn Kernel + 'a>>);

impl Kernel for Product<'_> {
    fn size(&self) -> usize {
        self.0[0].size()
    }

    fn parameters(&self) -> usize {
        self.0.iter().map(|term| term.parameters()).sum()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        differentiate_combined(&self.0, entries, |all, own| {
            all.scale(&own.values);
            own.scale(&all.values);
            all.values.iter_mut().zip(&own.values).for_each(|(a, b)| *a = *a * *b);
        })
    }

    fn shares_parameters(&self) -> bool {
        self.0.iter().all(|term| term.shares_parameters())
    }

    fn reach(&self) -> Option<usize> {
        self.0.iter().all(|term| term.reach().is_some()).then_some(usize::MAX)
    }

    fn line(&self) -> Option<&[f64]> {
        self.0[0].line().filter(|&first| self.0[1..].iter().all(|term| term.line() == Some(first)))
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        self.0.iter().map(|term| term.signal(i, j)).product()
    }

    /// The product of the variances less that of the signals, without the subtraction.
    fn noise(&self, k: usize) -> f64 {
        let each = self.0.iter().map(|term| (term.signal(k, k), term.noise(k)));
        each.fold((1.0, 0.0), |(signal, noise), (s, e)| (signal * s, noise * (s + e) + signal * e)).1
    }

    fn fill(&self, members: &[Members], triangle: &mut [Lanes]) {
        fill_combined(&self.0, members, triangle, |a, b| a * b);
    }

    fn signals(&self, members: &[Members], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        signals_combined(&self.0, members, pairs, |a, b| a * b)
    }

    fn rounding(&self) -> f64 {
        self.0.iter().map(|term| term.rounding() + f64::EPSILON).sum()
    }

    /// By Schur's product theorem.
    fn is_semidefinite(&self) -> Outcome<bool> {
        Ok(self.0.iter().all(|term| term.is_semidefinite() == Ok(true)))
    }

    fn is_tridiagonal(&self) -> bool {
        self.0.iter().any(|term| term.is_tridiagonal())
    }

    fn sites(&self) -> Option<Sites> {
        Sites::joined(self.0.iter().filter_map(|term| term.sites()))
    }

    fn repeats(&self, i: usize, j: usize) -> bool {
        self.0.iter().all(|term| term.repeats(i, j))
    }

    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        self.0.iter().map(|term| term.state_space(order)).reduce(|a, b| a?.times(b?))?
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        self.0.iter().flat_map(|term| term.orders()).collect()
    }
}
