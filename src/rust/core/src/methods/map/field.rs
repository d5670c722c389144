//! The Gaussian law of a map's hidden nodes, and that law times the sites.
//!
//! Expectation propagation works on the sites' own coordinates, noise included. A site of precision t seen through noise
//! of variance s acts on its node with precision t / (1 + t s), and an observed value with 1 / s.

use super::layout::{Layout, Site};
use crate::condition::pattern::Class;
use crate::condition::pinned::Pinned;
use crate::ep::parallel::{propagate, Patience};
use crate::ep::site::{Approximation, Sites};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::incomplete::Incomplete;
use crate::linalg::triangle::Triangle;
use crate::linalg::vecchia::FactorSlopes;
use crate::linalg::{pivot, probes};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;
use crate::watch::Watch;

/// Groups of draws for the variances, and for the determinant.
const PROBE_GROUPS: [usize; 2] = [4, 2];
/// Steps of conjugate gradients in a round, which starts from the last round's mean, and for a mean that must be right.
/// Fixed numbers keep the result smooth.
const ITERATIONS: [usize; 2] = [4, 40];

/// Vecchia's regressions have amplified each other where a variance comes out this many times the kernel's.
const UNSTABLE: f64 = 10.0;
/// The incomplete factor has failed where the variance of the log ratio of its density to the true one is this for each
/// node. A sound one has a hundredth of that.
const TOO_INCOMPLETE: f64 = 0.02;
pub const TOO_SMOOTH: Failure =
    Failure::Unsupported("the kernel is too smooth for nearest neighbours, and needs a nugget");

pub struct Field<'a> {
    pub layout: &'a Layout<'a>,
    pub pinned: Pinned,
    pub prior: Incomplete,
    /// Roughly, given only the pinned nodes.
    pub variances: Vec<f64>,
    /// Of the factor of all nodes, for the gradient in the matrix.
    pub slopes: Option<FactorSlopes>,
}

/// The field given some sites.
#[derive(Clone)]
pub struct Fit {
    pub sites: Sites,
    pub approximation: Approximation,
    /// Of the hidden nodes.
    pub means: Vec<f64>,
    pub variances: Vec<f64>,
    /// The approximation's log ratio, split among the tiles and then the pinned nodes.
    parts: Vec<f64>,
}

impl Fit {
    /// The precision with which a site acts on its node, and its pull at the node's mean.
    pub fn action(&self, s: usize, site: &Site) -> (f64, f64) {
        let (precision, shift) = on_node(&self.sites, s, site);
        (precision, shift - precision * self.means[site.node])
    }

    /// How much larger the log integral is than under `other`, which has the same sites and another factor. Expectation
    /// propagation is stationary in the sites, so this is nearly the change in log P. Also gives the root sum of squares
    /// of its local parts, which is the size that the change has when they have random signs.
    pub fn gain_over(&self, other: &Self, layout: &Layout) -> (f64, f64) {
        let (new, old, Sites { precisions, shifts }) =
            (&self.approximation, &other.approximation, &self.sites);
        let mut parts: Vec<f64> = self.parts.iter().zip(&other.parts).map(|(new, old)| new - old).collect();
        let mut total = new.log_ratio - old.log_ratio;
        for (s, site) in layout.sites.iter().enumerate() {
            let own =
                (new.mean[s] - old.mean[s]) * (shifts[s] - 0.5 * precisions[s] * (new.mean[s] + old.mean[s]));
            parts[layout.tiles.of[site.node] as usize] += own;
            total += own;
        }
        (total, parts.iter().map(|part| part * part).sum::<f64>().sqrt())
    }
}

fn on_node(sites: &Sites, s: usize, site: &Site) -> (f64, f64) {
    if site.class == Class::Observed {
        return (site.noise.recip(), site.interval.lower / site.noise);
    }
    let shrink = (1.0 + sites.precisions[s] * site.noise).recip();
    (sites.precisions[s] * shrink, sites.shifts[s] * shrink)
}

impl<'a> Field<'a> {
    /// `variances` may be those under other neighbours.
    pub fn new(
        layout: &'a Layout<'a>,
        neighbours: usize,
        variances: Option<Vec<f64>>,
        Job { wanted, watch, .. }: &Job,
    ) -> Outcome<Self> {
        let (whole, slopes) = layout.factor(neighbours, wanted.in_matrix, watch)?;
        let values: Vec<f64> = layout.pinned.iter().map(|own| own.1).collect();
        let (pinned, hidden) = Pinned::new(whole, &values, |k| layout.variance(k), layout.rounding())?;
        let variances = variances.map_or_else(|| probes::variances(&hidden, PROBE_GROUPS[0], watch), Ok)?;
        let is_stable = |(k, variance): (usize, &f64)| {
            let own = layout.variance(layout.pinned.len() + k);
            own == 0.0 || *variance <= UNSTABLE * own
        };
        if !variances.iter().enumerate().all(is_stable) {
            return Err(TOO_SMOOTH);
        }
        Ok(Self { layout, pinned, prior: Incomplete::new(hidden)?, variances, slopes })
    }

    /// The factor of all nodes, the pinned ones first.
    pub fn whole(&self) -> &Triangle {
        self.pinned.whole.as_ref().unwrap_or(&self.prior.factor)
    }

    /// The incomplete factor of the hidden nodes given the sites, and the precision that those add to each node.
    pub fn factor_given(&self, sites: &Sites, watch: &Watch) -> Outcome<(Triangle, Vec<f64>)> {
        let mut diagonal = vec![0.0; self.layout.nodes()];
        self.layout
            .sites
            .iter()
            .enumerate()
            .for_each(|(s, site)| diagonal[site.node] += on_node(sites, s, site).0);
        Ok((self.prior.with_diagonal(&diagonal, watch)?, diagonal))
    }

    /// The sites' intervals, but for the observed ones, which need no fitting.
    pub fn intervals(&self) -> Vec<Interval> {
        self.layout
            .sites
            .iter()
            .map(|site| if site.class == Class::Observed { Interval::FREE } else { site.interval })
            .collect()
    }

    /// With the sites of `start`, or none.
    pub fn given(&self, start: Option<&Fit>, watch: &Watch) -> Outcome<Fit> {
        let sites = start.map_or_else(|| Sites::none(self.layout.sites.len()), |fit| fit.sites.clone());
        self.with_sites(sites, start.map_or(&self.pinned.means, |fit| &fit.means), true, watch)
    }

    /// Expectation propagation. `after_round` is told of each.
    pub fn improve(
        &self,
        fit: Fit,
        patience: Patience,
        mut after_round: impl FnMut(),
        watch: &Watch,
    ) -> Outcome<Fit> {
        let (start, mut means) = ((fit.sites.clone(), fit.approximation.clone()), None::<Vec<f64>>);
        let (sites, _) = propagate(&self.intervals(), patience, start, |sites, _| {
            let next = self.with_sites(sites.clone(), means.as_ref().unwrap_or(&fit.means), false, watch)?;
            means = Some(next.means).filter(|means| means.iter().all(|x| x.is_finite()));
            after_round();
            Ok(next.approximation)
        })?;
        match means {
            Some(means) => self.with_sites(sites, &means, true, watch),
            None => Ok(fit),
        }
    }

    fn with_sites(&self, sites: Sites, guess: &[f64], is_final: bool, watch: &Watch) -> Outcome<Fit> {
        let (layout, prior, origin) = (self.layout, &self.prior.factor, &self.pinned.means);
        let ((factor, diagonal), mut right) = (self.factor_given(&sites, watch)?, vec![0.0; layout.nodes()]);
        for (s, site) in layout.sites.iter().enumerate() {
            let (precision, shift) = on_node(&sites, s, site);
            right[site.node] += shift - precision * origin[site.node];
        }
        let guess = guess.iter().zip(origin).map(|(mean, origin)| mean - origin).collect();
        let shifts = conjugate_gradients(
            prior,
            &diagonal,
            &right,
            &factor,
            guess,
            ITERATIONS[usize::from(is_final)],
            watch,
        )?;
        let (mut parts, mut lost) =
            ([&vec![0.0; layout.tiles.count()], &self.pinned.terms[..]].concat(), 0.0);
        if is_final {
            let incompleteness;
            (lost, incompleteness) = probes::lost_volume(&factor, prior, &diagonal, PROBE_GROUPS[1], watch)?;
            if incompleteness.is_nan() || incompleteness > TOO_INCOMPLETE * (50 + layout.nodes()) as f64 {
                return Err(TOO_SMOOTH);
            }
            for (k, innovation) in prior.0.gather(&shifts).into_iter().enumerate() {
                parts[layout.tiles.of[k] as usize] +=
                    (prior.diagonal(k) / factor.diagonal(k)).ln() - 0.5 * innovation * innovation;
            }
        }
        let means = shifts.iter().zip(origin).map(|(shift, origin)| shift + origin).collect();
        let variances = probes::variances(&factor, PROBE_GROUPS[0], watch)?;
        let mut fit = Fit { sites, approximation: Approximation::default(), means, variances, parts };
        for (s, site) in layout.sites.iter().enumerate() {
            let ((precision, pull), k) = (fit.action(s, site), site.node);
            fit.parts[layout.tiles.of[k] as usize] -= 0.5 * site.noise * pull * pull
                + match site.class {
                    Class::Observed => 0.5 * site.noise.ln() + LOG_ROOT_2PI,
                    Class::Bounded | Class::Free => 0.5 * (fit.sites.precisions[s] * site.noise).ln_1p(),
                };
            // Only the noise of the probes can make a cavity wider than the prior.
            let cavity = (fit.variances[k].recip() - precision).max(0.5 / self.variances[k]).recip();
            fit.approximation.mean.push(fit.means[k] + site.noise * pull);
            fit.approximation.tilt.push(if site.class == Class::Observed { 0.0 } else { pull });
            fit.approximation.cavities.push(cavity + site.noise);
        }
        fit.approximation.log_ratio = Sum::of(fit.parts.iter().copied()) + lost;
        Ok(fit)
    }

    /// What the rounding of the kernel's entries and of the factor can do to log P, as in the dense conditioning.
    pub fn rounding(&self, fit: &Fit) -> f64 {
        let each = self.layout.sites.iter().enumerate().map(|(s, site)| {
            let ((precision, pull), cavity) = (fit.action(s, site), fit.approximation.cavities[s]);
            self.layout.variance(self.layout.pinned.len() + site.node)
                * (pull * pull + precision.min(cavity.recip()))
        });
        let share = pivot::floor(100) + self.layout.rounding();
        self.pinned.error
            + share * each.sum::<f64>()
            + 1e-12 * (fit.approximation.log_ratio.abs() + self.layout.sites.len() as f64)
    }
}

/// Solves (U U' + diagonal) x = right from the guess `x`, where U is `prior`.
fn conjugate_gradients(
    prior: &Triangle,
    diagonal: &[f64],
    right: &[f64],
    preconditioner: &Triangle,
    mut x: Vec<f64>,
    iterations: usize,
    watch: &Watch,
) -> Outcome<Vec<f64>> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let apply = |x: &[f64]| -> Vec<f64> {
        prior.times(x).iter().zip(x).zip(diagonal).map(|((y, x), t)| y + t * x).collect()
    };
    let mut residual: Vec<f64> = apply(&x).iter().zip(right).map(|(y, right)| right - y).collect();
    let (mut direction, mut last) = (vec![0.0; x.len()], 1.0);
    for _ in 0..iterations {
        let solved = preconditioner.solve(residual.clone());
        let energy = dot(&residual, &solved);
        // This is about twice what the mean's error takes from a log density.
        if energy <= 1e-16 * x.len() as f64 {
            break;
        }
        direction.iter_mut().zip(solved).for_each(|(d, s)| *d = s + energy / last * *d);
        let image = apply(&direction);
        let length = energy / dot(&direction, &image);
        x.iter_mut().zip(&direction).for_each(|(x, d)| *x += length * d);
        residual.iter_mut().zip(&image).for_each(|(r, y)| *r -= length * y);
        last = energy;
        watch.check()?;
    }
    Ok(x)
}
