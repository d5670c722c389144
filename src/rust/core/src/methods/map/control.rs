//! A control variate for the scores of a field that is seen through noise.
//!
//! Most of a smooth field's fine detail is hidden by the noise, and its scores are large and have no mean. Let z be a
//! node's innovation, and g the derivative in z of the log density given the data. For any y, Stein's identity says that
//! `g y + dy/dz` has mean zero. Adding the right share of it to the score leaves only what the data say.

use super::proposal::{Batch, Draws, Proposal, BATCH};
use crate::condition::pattern::Class;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit};
use crate::linalg::probes::{combine, distribute};
use crate::numeric::lanes::Lanes;
use crate::numeric::random::branch;
use crate::numeric::tails::tails;
use crate::sampling::points::Points;
use crate::vectorised;

/// The batches of draws from which each node's coefficient of the control variate, its share, is estimated.
const PILOT_BATCHES: usize = 2;
/// The control variate is not used at all if any bounded site's noise variance is under this share of its
/// cavity's variance. Stein's identity needs a smooth density, and that site's edges are so sharp that the
/// draws might never meet them.
const LEAST_NOISE: f64 = 0.01;

pub struct Control<'a> {
    field: &'a Field<'a>,
    fit: &'a Fit,
    /// For each hidden node, the share of the control variate that is added to its score.
    pub shares: Vec<f64>,
}

impl<'a> Control<'a> {
    /// `None` if an edge is too sharp.
    pub fn new(field: &'a Field, fit: &'a Fit, proposal: &Proposal, job: &Job) -> Outcome<Option<Self>> {
        let mut sites = field.layout.sites.iter().zip(&fit.approximation.cavities);
        if sites.any(|(site, cavity)| site.class == Class::Bounded && site.noise < LEAST_NOISE * cavity) {
            return Ok(None);
        }
        let control = Self { field, fit, shares: Vec::new() };
        let (points, mut draws) = (Points::new(branch(job.settings.seed, 7), 0), Draws::default());
        let mut regressions = Regressions::new(field);
        for batch in 0..PILOT_BATCHES {
            proposal.draw(&points, batch * BATCH, false, &mut draws, job.watch)?;
            vectorised!(regressions.add(&draws.nodes, &control.pulls(&draws.nodes)));
        }
        Ok(Some(Self { shares: regressions.shares(), ..control }))
    }

    /// The derivatives of the sites' log likelihood in the innovations. Less the innovations themselves, they are g.
    #[inline(always)]
    pub fn pulls(&self, nodes: &[Batch]) -> Vec<Batch> {
        let mut pulls = vec![Batch::default(); nodes.len()];
        for site in self.field.layout.sites.iter().filter(|site| site.class != Class::Free) {
            let (interval, scale) =
                (site.interval.from(self.fit.means[site.node]), site.noise.sqrt().recip());
            for (pull, x) in pulls[site.node].iter_mut().zip(&nodes[site.node]) {
                let (lower, upper) = ((-*x + interval.lower) * scale, (-*x + interval.upper) * scale);
                *pull += standard_mean([lower, upper], interval.width * scale) * scale;
            }
        }
        on_innovations(self.field, pulls)
    }
}

/// Turns derivatives in the nodes into derivatives in their innovations.
#[inline(always)]
pub fn on_innovations(field: &Field, mut pulls: Vec<Batch>) -> Vec<Batch> {
    let prior = &field.prior.factor;
    for k in (0..pulls.len()).rev() {
        let solved = [pulls[k][0] * prior.diagonal(k).recip(), pulls[k][1] * prior.diagonal(k).recip()];
        distribute(prior.parents(k), [-solved[0], -solved[1]], &mut pulls);
        pulls[k] = solved;
    }
    pulls
}

/// For each hidden node, the regression of z on -g. Its slope is the share that leaves the least noise.
pub struct Regressions<'a> {
    field: &'a Field<'a>,
    draws: f64,
    /// Of z and of -g, and of their product and the square of g.
    sums: Vec<[f64; 4]>,
}

impl<'a> Regressions<'a> {
    pub fn new(field: &'a Field) -> Self {
        Self { field, draws: 0.0, sums: vec![[0.0; 4]; field.layout.nodes()] }
    }

    #[inline(always)]
    pub fn add(&mut self, nodes: &[Batch], pulls: &[Batch]) {
        self.draws += BATCH as f64;
        for (k, (sums, pull)) in self.sums.iter_mut().zip(pulls).enumerate() {
            let [x, y] = combine(self.field.prior.factor.0.entries(k), nodes);
            let (a, b) = (x - pull[0], y - pull[1]);
            for (sum, term) in sums.iter_mut().zip([x + y, a + b, x.fma(a, y * b), a.fma(a, b * b)]) {
                *sum += term.sum();
            }
        }
    }

    pub fn shares(self) -> Vec<f64> {
        let slope = |[z, g, product, square]: [f64; 4]| {
            (self.draws * product - z * g) / (self.draws * square - g * g)
        };
        self.sums
            .into_iter()
            .map(slope)
            .map(|x| if x.is_finite() { x.clamp(0.0, 1.0) } else { 0.0 })
            .collect()
    }
}

/// The mean of a standard normal on an interval.
#[inline(always)]
fn standard_mean([lower, upper]: [Lanes; 2], width: f64) -> Lanes {
    if width < 1e-4 {
        return lower + 0.5 * width;
    }
    let [below, above] = tails().densities(lower, upper, width);
    below - above
}
