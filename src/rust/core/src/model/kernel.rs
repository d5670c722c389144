//! What the rest of the core may ask of a spec. The first four methods are required, and each of the others opens a
//! faster route.

use super::dynamics::Dynamics;
use super::sites::Sites;
pub use super::slopes::Members;
use super::slopes::{Entries, EntrySlopes, Totals};
use super::state_space::StateSpace;
use crate::failure::Outcome;
use crate::lanes;
use crate::numeric::lanes::Lanes;
use crate::observable::Functions;
use crate::watch::Watch;

/// A spec as the caller describes it: its kind, its parameters by name, and the specs that it combines.
#[derive(Clone, Default)]
pub struct Spec<'a> {
    pub kind: &'a str,
    pub numbers: Vec<(&'a str, &'a [f64])>,
    pub terms: Vec<Spec<'a>>,
    /// The user's correlation, as function 0. It is called only while the kernel is built.
    pub function: Option<&'a dyn Functions>,
}

impl<'a> Spec<'a> {
    /// Empty if there is no such parameter.
    pub fn numbers(&self, name: &str) -> &'a [f64] {
        self.numbers.iter().find(|field| field.0 == name).map_or(&[], |field| field.1)
    }

    pub fn number(&self, name: &str) -> f64 {
        self.numbers(name)[0]
    }

    pub fn size(&self) -> usize {
        self.number("n") as usize
    }
}

/// The covariance of a signal plus independent noise.
pub trait Kernel: Sync {
    fn size(&self) -> usize;

    /// The covariance of the signal at two coordinates.
    fn signal(&self, i: usize, j: usize) -> f64;

    /// How many numbers its parameters hold.
    fn parameters(&self) -> usize;

    /// Some entries, with their derivatives in the parameters.
    fn differentiate(&self, entries: &Entries) -> EntrySlopes;

    /// The variance of the noise at a coordinate.
    fn noise(&self, _k: usize) -> f64 {
        0.0
    }

    fn entry(&self, i: usize, j: usize) -> f64 {
        self.signal(i, j) + if i == j { self.noise(i) } else { 0.0 }
    }

    /// The signal's covariances within sixteen sets of coordinates at once: a lower triangle, row by row.
    fn fill(&self, members: &[Members], triangle: &mut [Lanes]) {
        let pairs = members.iter().enumerate().flat_map(|(i, a)| members[..=i].iter().map(move |b| (a, b)));
        for (entry, (a, b)) in triangle.iter_mut().zip(pairs) {
            *entry = lanes!(lane => self.signal(a[lane] as usize, b[lane] as usize));
        }
    }

    /// The signal's covariances at some pairs of members.
    fn signals(&self, members: &[Members], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        let entry =
            |&[a, b]: &[usize; 2]| lanes!(i => self.signal(members[a][i] as usize, members[b][i] as usize));
        pairs.iter().map(entry).collect()
    }

    /// A bound on the error of an entry, as a share of the variances.
    fn rounding(&self) -> f64 {
        4.0 * f64::EPSILON
    }

    /// Whether the matrix is known to be positive semidefinite. A failure says that it is known not to be.
    fn is_semidefinite(&self) -> Outcome<bool> {
        Ok(true)
    }

    /// The kernel of the coordinates `indices` alone, which must increase. It has the faster routes that they allow.
    fn select<'b>(&'b self, _indices: &[usize]) -> Option<Box<dyn Kernel + 'b>> {
        None
    }

    /// For each parameter of that selection, its number in this kernel.
    fn selected_parameters(&self, _indices: &[usize]) -> Vec<usize> {
        (0..self.parameters()).collect()
    }

    /// Points for the coordinates, such that near ones are the most dependent.
    fn sites(&self) -> Option<Sites> {
        None
    }

    /// Whether the near `sites` are known to screen the far ones, so that a coordinate given those hardly depends on the
    /// rest. A map of any other kernel is compared with the kernel's far entries, which takes longer.
    fn screens(&self) -> bool {
        false
    }

    /// Whether the signal is one and the same variable at two coordinates.
    fn repeats(&self, _i: usize, _j: usize) -> bool {
        false
    }

    /// The orders of the coordinates in which there may be a state-space form.
    fn orders(&self) -> Vec<Vec<usize>> {
        Vec::new()
    }

    /// The state-space form of these coordinates, taken in this order.
    fn state_space<'b>(&'b self, _order: &'b [usize]) -> Option<StateSpace<'b>> {
        None
    }

    /// The signal at these coordinates, taken in this order, as a sum of independent states of any size.
    fn dynamics<'b>(&'b self, _order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        None
    }

    /// Whether all entries are zero beyond the first diagonal on each side.
    fn is_tridiagonal(&self) -> bool {
        false
    }

    /// The loadings, by columns, if the signal is a sum of common factors.
    fn loadings(&self) -> Option<Vec<f64>> {
        None
    }

    /// Whether its parameters are each coordinate's noise, and then those loadings.
    fn has_factor_parameters(&self) -> bool {
        false
    }

    /// Whether every parameter of the signal is among `EntrySlopes::shared`.
    fn shares_parameters(&self) -> bool {
        false
    }

    /// How many places apart, along a series, the inverse's derivatives can join two coordinates. It is `usize::MAX` if
    /// they only fade with the distance, and `None` if they may not even do that.
    fn reach(&self) -> Option<usize> {
        None
    }

    /// Positions on a line, if the signal's covariance falls smoothly with the distance along it.
    fn line(&self) -> Option<&[f64]> {
        None
    }

    /// What `form::differentiate` gives, if the kernel has a quicker way to it.
    fn differentiate_form(&self, _vectors: &[Vec<f64>], _watch: &Watch) -> Outcome<Option<Totals>> {
        Ok(None)
    }
}

/// `Kernel::fill` for terms that are joined entry by entry.
pub fn fill_combined(
    terms: &[Box<dyn Kernel + '_>],
    members: &[Members],
    triangle: &mut [Lanes],
    join: impl Fn(Lanes, Lanes) -> Lanes,
) {
    terms[0].fill(members, triangle);
    let mut other = triangle.to_vec();
    for term in &terms[1..] {
        term.fill(members, &mut other);
        triangle.iter_mut().zip(&other).for_each(|(a, b)| *a = join(*a, *b));
    }
}

/// The same for `Kernel::signals`.
pub fn signals_combined(
    terms: &[Box<dyn Kernel + '_>],
    members: &[Members],
    pairs: &[[usize; 2]],
    join: impl Fn(Lanes, Lanes) -> Lanes,
) -> Vec<Lanes> {
    let mut all = terms[0].signals(members, pairs);
    for term in &terms[1..] {
        all.iter_mut().zip(term.signals(members, pairs)).for_each(|(a, b)| *a = join(*a, b));
    }
    all
}

/// `Kernel::differentiate` for several terms. `join` takes in the values of each after the first, and may change the
/// derivatives on both sides.
pub fn differentiate_combined(
    terms: &[Box<dyn Kernel + '_>],
    entries: &Entries,
    join: impl Fn(&mut EntrySlopes, &mut EntrySlopes),
) -> EntrySlopes {
    let (mut all, mut first) = (terms[0].differentiate(entries), terms[0].parameters());
    for term in &terms[1..] {
        let mut own = term.differentiate(entries);
        join(&mut all, &mut own);
        all.append(own, first);
        first += term.parameters();
    }
    all
}
