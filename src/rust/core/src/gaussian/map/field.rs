//! The Gaussian law of a map's hidden nodes, and that law times the stand-ins.
//!
//! Expectation propagation works on the sites' own coordinates, noise included. A stand-in of precision t seen through noise
//! of variance s acts on its node with precision t / (1 + t s), and an observed value with 1 / s.

use super::layout::{Layout, Site};
use crate::condition::pattern::Class;
use crate::condition::pinned::Pinned;
use crate::estimate::{Estimate, Job};
use crate::failure::{Failure, Outcome};
use crate::gaussian::{inner, Approximation, StandIns};
use crate::interval::Interval;
use crate::linalg::incomplete::Incomplete;
use crate::linalg::probes;
use crate::linalg::triangle::Triangle;
use crate::linalg::vecchia::FactorSlopes;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::pivot;
use crate::numeric::sum::Sum;
use crate::watch::Watch;

/// The groups of 32 random probes (`linalg::probes`) that estimate the nodes' variances, and those that
/// estimate the incomplete factor's error in the log determinant.
const PROBE_GROUPS: [usize; 2] = [4, 2];
/// Steps of conjugate gradients in a round of expectation propagation, which starts from the last round's means. A fixed
/// number keeps the result smooth.
pub const IN_A_ROUND: usize = 4;
/// The most steps of conjugate gradients in a solve that must converge, as for the final means.
const CONVERGED: usize = 40;

/// A field is refused as `TOO_SMOOTH` if a node's variance under Vecchia's factor is over this many times the
/// kernel's. The regressions have then amplified each other.
const UNSTABLE: f64 = 10.0;
/// A field is refused as `TOO_SMOOTH` if the log ratio of the incomplete factor's density to the true one has
/// a variance of more than this per node. A sound factor has a hundredth of that.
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

/// The precision of the hidden nodes given some stand-ins.
pub struct Posterior {
    pub stand_ins: StandIns,
    /// It is incomplete.
    factor: Triangle,
    /// What the sites add to each node's precision.
    diagonal: Vec<f64>,
    variances: Vec<f64>,
}

/// The field given some stand-ins.
#[derive(Clone)]
pub struct Fit {
    pub stand_ins: StandIns,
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
        let (precision, shift) = on_node(&self.stand_ins, s, site);
        (precision, shift - precision * self.means[site.node])
    }

    /// How much larger the log integral is than under `other`, which has the same stand-ins and another factor. Expectation
    /// propagation is stationary in the stand-ins, so this is nearly the change in log P. Also gives the root sum of squares
    /// of its local parts, which is the size that the change has when they have random signs.
    pub fn gain_over(&self, other: &Self, layout: &Layout) -> (f64, f64) {
        let (new, old, StandIns { precisions, shifts }) =
            (&self.approximation, &other.approximation, &self.stand_ins);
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

/// A site's own part of half the log determinant.
fn noise_volume(stand_ins: &StandIns, s: usize, site: &Site) -> f64 {
    match site.class {
        Class::Observed => 0.5 * site.noise.ln() + LOG_ROOT_2PI,
        Class::Bounded | Class::Free => 0.5 * (stand_ins.precisions[s] * site.noise).ln_1p(),
    }
}

/// The precision and the shift with which a site acts on its node.
pub fn on_node(stand_ins: &StandIns, s: usize, site: &Site) -> (f64, f64) {
    if site.class == Class::Observed {
        return (site.noise.recip(), site.interval.lower / site.noise);
    }
    let shrink = (1.0 + stand_ins.precisions[s] * site.noise).recip();
    (stand_ins.precisions[s] * shrink, stand_ins.shifts[s] * shrink)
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
        Self::of_factor(layout, (whole, slopes), variances, watch)
    }

    /// From the factor of all nodes.
    pub fn of_factor(
        layout: &'a Layout<'a>,
        (whole, slopes): (Triangle, Option<FactorSlopes>),
        variances: Option<Vec<f64>>,
        watch: &Watch,
    ) -> Outcome<Self> {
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

    /// The incomplete factor of the hidden nodes given the stand-ins, and the precision that those add to each node.
    pub fn factor_given(&self, stand_ins: &StandIns, watch: &Watch) -> Outcome<(Triangle, Vec<f64>)> {
        let mut diagonal = vec![0.0; self.layout.nodes()];
        self.layout
            .sites
            .iter()
            .enumerate()
            .for_each(|(s, site)| diagonal[site.node] += on_node(stand_ins, s, site).0);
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

    /// With the stand-ins of `start`, or none.
    pub fn given(&self, start: Option<&Fit>, watch: &Watch) -> Outcome<Fit> {
        let stand_ins =
            start.map_or_else(|| StandIns::none(self.layout.sites.len()), |fit| fit.stand_ins.clone());
        let guess = start.map_or(&self.pinned.means, |fit| &fit.means);
        self.complete(&self.posterior(stand_ins, true, watch)?, guess, watch)
    }

    /// The `variances` cost as much as the factor. Without them, those of the prior stand in.
    pub fn posterior(&self, stand_ins: StandIns, variances: bool, watch: &Watch) -> Outcome<Posterior> {
        let (factor, diagonal) = self.factor_given(&stand_ins, watch)?;
        let variances = if variances {
            probes::variances(&factor, PROBE_GROUPS[0], watch)?
        } else {
            self.variances.clone()
        };
        Ok(Posterior { stand_ins, factor, diagonal, variances })
    }

    /// The fit with converged means, and with its `log_ratio`, which needs the determinant.
    pub fn complete(&self, posterior: &Posterior, guess: &[f64], watch: &Watch) -> Outcome<Fit> {
        let (prior, factor) = (&self.prior.factor, &posterior.factor);
        let (mut fit, lost) =
            (self.fit(posterior, guess, CONVERGED, watch)?, self.lost_volume(posterior, watch)?);
        let shifts =
            Vec::from_iter(fit.means.iter().zip(&self.pinned.means).map(|(mean, origin)| mean - origin));
        for (k, innovation) in prior.0.gather(&shifts).into_iter().enumerate() {
            fit.parts[self.layout.tiles.of[k] as usize] +=
                (prior.diagonal(k) / factor.diagonal(k)).ln() - 0.5 * innovation * innovation;
        }
        for (s, site) in self.layout.sites.iter().enumerate() {
            fit.parts[self.layout.tiles.of[site.node] as usize] -=
                0.5 * site.noise * fit.action(s, site).1.powi(2) + noise_volume(&fit.stand_ins, s, site);
        }
        fit.approximation.log_ratio = Sum::of(fit.parts.iter().copied()) + lost;
        Ok(fit)
    }

    /// What the incomplete factor lacks of half the log determinant.
    fn lost_volume(&self, Posterior { factor, diagonal, .. }: &Posterior, watch: &Watch) -> Outcome<f64> {
        let (lost, incompleteness) =
            probes::lost_volume(factor, &self.prior.factor, diagonal, PROBE_GROUPS[1], watch)?;
        if incompleteness.is_nan() || incompleteness > TOO_INCOMPLETE * (50 + self.layout.nodes()) as f64 {
            return Err(TOO_SMOOTH);
        }
        Ok(lost)
    }

    /// Half the log determinant of the covariance of the stand-ins as data, but for a term that only they decide.
    pub fn log_volume(&self, posterior: &Posterior, watch: &Watch) -> Outcome<f64> {
        let (layout, prior) = (self.layout, &self.prior.factor);
        let pinned = (0..layout.pinned.len()).map(|k| -self.whole().diagonal(k).ln());
        let nodes = (0..layout.nodes()).map(|k| (posterior.factor.diagonal(k) / prior.diagonal(k)).ln());
        let sites =
            layout.sites.iter().enumerate().map(|(s, site)| noise_volume(&posterior.stand_ins, s, site));
        Ok(Sum::of(pinned.chain(nodes).chain(sites)) - self.lost_volume(posterior, watch)?)
    }

    /// The means, after this many steps from a `guess` at them, and the cavities. It has no `log_ratio`.
    pub fn fit(
        &self,
        posterior: &Posterior,
        guess: &[f64],
        iterations: usize,
        watch: &Watch,
    ) -> Outcome<Fit> {
        let (layout, origin) = (self.layout, &self.pinned.means);
        let mut right = vec![0.0; layout.nodes()];
        for (s, site) in layout.sites.iter().enumerate() {
            let (precision, shift) = on_node(&posterior.stand_ins, s, site);
            right[site.node] += shift - precision * origin[site.node];
        }
        let guess = guess.iter().zip(origin).map(|(mean, origin)| mean - origin).collect();
        let shifts = posterior.solve(&self.prior.factor, &right, guess, iterations, watch)?;
        let mut fit = Fit {
            stand_ins: posterior.stand_ins.clone(),
            approximation: Approximation::default(),
            means: shifts.iter().zip(origin).map(|(shift, origin)| shift + origin).collect(),
            variances: posterior.variances.clone(),
            parts: [&vec![0.0; layout.tiles.count()], &self.pinned.terms[..]].concat(),
        };
        for (s, site) in layout.sites.iter().enumerate() {
            let ((precision, pull), k) = (fit.action(s, site), site.node);
            // Only the noise of the probes can make a cavity wider than the prior.
            let cavity = (fit.variances[k].recip() - precision).max(0.5 / self.variances[k]).recip();
            fit.approximation.mean.push(fit.means[k] + site.noise * pull);
            fit.approximation.tilt.push(if site.class == Class::Observed { 0.0 } else { pull });
            fit.approximation.cavities.push(cavity + site.noise);
        }
        Ok(fit)
    }

    /// Takes most of the noise out of sampled slopes, by a control variate. The sites' true pulls on the
    /// nodes equal the prior's precision times the nodes' true means. The amount by which the sampled ones
    /// miss that identity is treated as an error in the means, and each slope is corrected as its stand-in
    /// would respond to that error. That matters most for sums of slopes over a whole map, whose noise
    /// otherwise adds up.
    pub fn steady_slopes(&self, fit: &Fit, estimate: &mut Estimate, watch: &Watch) -> Outcome<()> {
        let (layout, prior) = (self.layout, &self.prior.factor);
        let pull = |site: &Site| estimate.slopes[site.coordinate].in_mean();
        let shifts = (0..layout.nodes()).map(|node| {
            let site = &layout.sites[layout.sites_on(node).start];
            let mean = if site.class == Class::Observed {
                site.interval.lower
            } else {
                estimate.marginals[site.coordinate].mean
            };
            mean - site.noise * pull(site) - self.pinned.means[node]
        });
        let mut excess = prior.times(&Vec::from_iter(shifts));
        layout.sites.iter().for_each(|site| excess[site.node] -= pull(site));
        let posterior = self.posterior(fit.stand_ins.clone(), false, watch)?;
        let noise = posterior.solve(prior, &excess, vec![0.0; layout.nodes()], CONVERGED, watch)?;
        for (s, site) in layout.sites.iter().enumerate().filter(|(_, site)| site.class != Class::Free) {
            let (change, slopes) =
                (fit.action(s, site).0 * noise[site.node], &mut estimate.slopes[site.coordinate]);
            let [lower, upper] =
                [site.interval.lower, site.interval.upper].map(|end| f64::from(end.is_finite()));
            slopes.lower -= change * lower / (lower + upper);
            slopes.upper -= change * upper / (lower + upper);
        }
        Ok(())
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

impl Posterior {
    /// Solves (U U' + diagonal) x = right by conjugate gradients from the guess `x`, where U is `prior`.
    pub fn solve(
        &self,
        prior: &Triangle,
        right: &[f64],
        mut x: Vec<f64>,
        iterations: usize,
        watch: &Watch,
    ) -> Outcome<Vec<f64>> {
        let Self { diagonal, factor: preconditioner, .. } = self;
        let apply = |x: &[f64]| -> Vec<f64> {
            prior.times(x).iter().zip(x).zip(diagonal).map(|((y, x), t)| y + t * x).collect()
        };
        let mut residual: Vec<f64> = apply(&x).iter().zip(right).map(|(y, right)| right - y).collect();
        let (mut direction, mut last) = (vec![0.0; x.len()], 1.0);
        for _ in 0..iterations {
            let solved = preconditioner.solve(residual.clone());
            let energy = inner(&residual, &solved);
            // This is about twice what the mean's error takes from a log density.
            if energy <= 1e-16 * x.len() as f64 {
                break;
            }
            direction.iter_mut().zip(solved).for_each(|(d, s)| *d = s + energy / last * *d);
            let image = apply(&direction);
            let length = energy / inner(&direction, &image);
            x.iter_mut().zip(&direction).for_each(|(x, d)| *x += length * d);
            residual.iter_mut().zip(&image).for_each(|(r, y)| *r -= length * y);
            last = energy;
            watch.check()?;
        }
        Ok(x)
    }
}
