//! Constraints that each join two neighbours of a Markov chain, as differences do. D Sigma D' is then dense, but D X is
//! a series whose hidden state is the chain itself, so it is never written out.

use super::matrix::Constraints;
use crate::model::state_space::{Hidden, StateSpace};
use crate::model::{Entries, EntrySlopes, Kernel};
use crate::numeric::sparse::places;
use crate::structure::parts::{Part, Structure};
use crate::structure::recursion::Ranked;

/// `weights[0] x + weights[1] x'`, where x has this `variance`, and x' is `slope * x` plus noise of the variance `shock`.
#[derive(Clone, Copy)]
struct Link {
    weights: [f64; 2],
    variance: f64,
    slope: f64,
    shock: f64,
}

#[derive(Clone)]
pub struct Steps {
    /// Along the chain.
    links: Vec<Link>,
    /// Where each row of D is among them.
    places: Vec<usize>,
}

impl Link {
    fn loading(&self) -> f64 {
        self.weights[1].mul_add(self.slope, self.weights[0])
    }

    fn noise(&self) -> f64 {
        self.weights[1].powi(2) * self.shock
    }

    fn total(&self) -> f64 {
        self.loading().powi(2) * self.variance + self.noise()
    }
}

impl Steps {
    /// `None` unless X is exactly one chain, and the rows of D are its links over one stretch, each once.
    pub fn new(d: &Constraints, structure: &Structure) -> Option<Self> {
        let ([Part { indices, exact: Some(exact), .. }], []) = (&structure.parts[..], &structure.aliases[..])
        else {
            return None;
        };
        let Ranked::One(chain) = &exact.recursion else { return None };
        let is_chain = (1..d.n).all(|k| chain.parents.of(k) == Some(k - 1));
        (exact.is_markov && is_chain && exact.misfit.white == 0.0).then_some(())?;
        let (place, variances) = (places(indices, d.n), chain.variances());
        let link = |row: usize| {
            let (&[i, j], &[a, b]) = d.rows.entries(row) else { return None };
            let (i, j) = (place[i as usize]?, place[j as usize]?);
            let (k, weights) = if i < j { (i, [a, b]) } else { (j, [b, a]) };
            let (slope, shock) = (chain.slope(k + 1), chain.steps[k + 1].sd.powi(2));
            let link = Link { weights, variance: variances[k], slope, shock };
            (i.abs_diff(j) == 1 && link.total().is_normal() && link.noise().is_normal())
                .then_some((k, row, link))
        };
        let mut found = (0..d.count()).map(link).collect::<Option<Vec<_>>>()?;
        found.sort_unstable_by_key(|own| own.0);
        found.windows(2).all(|pair| pair[1].0 == pair[0].0 + 1).then_some(())?;
        let mut places = vec![0; found.len()];
        found.iter().enumerate().for_each(|(place, own)| places[own.1] = place);
        Some(Self { links: found.into_iter().map(|own| own.2).collect(), places })
    }

    /// What the rounding of the slopes does to a variance, as a share of it.
    pub fn doubt(&self) -> f64 {
        let magnified = |link: &Link| link.weights[0].abs() * (link.variance / link.total()).sqrt();
        4.0 * f64::EPSILON * self.links.iter().map(magnified).fold(1.0, f64::max)
    }
}

impl Kernel for Steps {
    fn size(&self) -> usize {
        self.links.len()
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        let (i, j) = (self.places[i].min(self.places[j]), self.places[i].max(self.places[j]));
        let first = &self.links[i];
        if i == j {
            return first.total();
        }
        let mut covariance = first.loading() * first.slope * first.variance + first.weights[1] * first.shock;
        for link in &self.links[i + 1..j] {
            covariance *= link.slope;
            if covariance.abs() < f64::MIN_POSITIVE {
                return 0.0;
            }
        }
        covariance * self.links[j].loading()
    }

    fn parameters(&self) -> usize {
        0
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        EntrySlopes::one_by_one(entries, |i, j, _| self.signal(i, j))
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        let mut order = vec![0; self.size()];
        self.places.iter().enumerate().for_each(|(row, &place)| order[place] = row);
        vec![order]
    }

    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        let step = |k: usize| {
            let link = &self.links[k];
            let [a, b] = link.weights;
            Hidden {
                loading: [link.loading(), 0.0],
                noise: link.noise(),
                transition: [[-a / b, 0.0], [0.0; 2]],
                input: [b.recip(), 0.0],
                ..Hidden::default()
            }
        };
        let start = [[self.links[0].variance.sqrt(), 0.0], [0.0; 2]];
        let is_along = order.iter().map(|&row| self.places[row]).eq(0..self.size());
        is_along.then(|| StateSpace { rank: 1, start, is_steady: false, step: Box::new(step) })
    }
}
