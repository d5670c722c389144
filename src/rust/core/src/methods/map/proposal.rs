//! Sequential importance sampling on a map.
//!
//! The field times weakened stand-ins is a Gaussian with a sparse factor. At each node its conditional law has that node's
//! stand-ins divided out and their intervals put in, which leaves a log weight. Where the factor is incomplete, a further
//! weight makes up for what it dropped. Draws are measured from the fit's means.

use crate::condition::pattern::Class;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit};
use crate::gaussian::map::layout::Layout;
use crate::interval::Interval;
use crate::linalg::probes::combine;
use crate::linalg::triangle::Triangle;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::ramp;
use crate::numeric::random::branch;
use crate::numeric::sparse::Sparse;
use crate::numeric::sum::Sum;
use crate::numeric::tails::{tails, Drawn, Tails};
use crate::sampling::kappa::{closedness, strength};
use crate::sampling::points::Points;
use crate::sampling::replicates::in_waves;
use crate::sampling::weights::relative_weights;
use crate::vectorised;
use crate::watch::Watch;

/// The share of its precision that the stand-in of a site without noise keeps, before `closedness`. More would even the
/// weights further, but make their tail heavy.
const KAPPA: f64 = 0.3;
/// The stand-in of a site that is nearly independent of the others can keep this much more, since no later draw has to make
/// up for it.
const INDEPENDENCE_BONUS: f64 = 0.3;
/// Independence is the node's variance given all other nodes, over its cavity's variance. The bonus rises from nothing at
/// this ratio to all of it at 1.
const INDEPENDENT_FROM: f64 = 0.5;
/// The batches of draws from which `change_in_pulls` estimates one factor for the pulls of all bounded sites.
/// A site's pull is the slope of its log stand-in at its node's mean.
const PILOT_BATCHES: usize = 8;
/// That factor stays within this distance of 1.
const MOST_CHANGE: f64 = 0.5;
/// An entry that the incomplete factor dropped fades out of the weights too, once its effect on a log weight
/// (the entry times the sds of its two nodes) is under this number divided by the number of nodes.
const NEGLIGIBLE: f64 = 0.02;

/// The draws that move together.
pub type Batch = [Lanes; 2];
pub const BATCH: usize = 2 * LANES;

/// The draw of one bounded site, given a normal law for its node.
#[derive(Clone, Copy)]
pub struct Step {
    pub site: u32,
    /// With the stand-in divided out, a mean m becomes `grow * m + pull`, and the log weight gains `m (linear + square m)`.
    pub grow: f64,
    pub pull: f64,
    pub linear: f64,
    pub square: f64,
    /// The site's sd then, its interval in those units, and how far a standard draw moves the node's mean.
    pub sd: f64,
    pub interval: Interval,
    pub gain: f64,
}

impl Step {
    /// The site's mean, its bounds in standard units, its standard draw, and the log weight.
    #[inline(always)]
    pub fn draw(&self, tails: &Tails, mean: Lanes, uniform: Lanes) -> (Lanes, [Lanes; 2], Drawn, Lanes) {
        let centre = mean.fma(self.grow, self.pull);
        let shift = centre * -self.sd.recip();
        let bounds = [shift + self.interval.lower, shift + self.interval.upper];
        let drawn = tails.draw(bounds[0], bounds[1], self.interval.width, uniform);
        let log_weight = mean.fma(self.square, self.linear).fma(mean, drawn.scaled.ln() - drawn.depth);
        (centre, bounds, drawn, log_weight)
    }
}

#[derive(Clone, Copy)]
pub struct Node {
    /// The node's conditional mean is `scale` times the sum over its parents, plus `offset`.
    pub scale: f64,
    pub offset: f64,
    /// The sd that is left once its sites are drawn, and the number of the first step after theirs.
    pub sd: f64,
    pub end: u32,
}

pub struct Proposal<'a> {
    pub layout: &'a Layout<'a>,
    pub factor: Triangle,
    pub dropped: Sparse,
    pub nodes: Vec<Node>,
    pub steps: Vec<Step>,
    /// Added to the log mean of the weights, it gives log P.
    pub log_constant: f64,
    /// The prior's precision times the fit's means.
    pub tilt: Vec<f64>,
}

/// One batch: the nodes, the bounded sites if they are kept, and each tile's log weight.
#[derive(Default)]
pub struct Draws {
    pub nodes: Vec<Batch>,
    pub steps: Vec<Batch>,
    pub tiles: Vec<Batch>,
}

impl<'a> Proposal<'a> {
    pub fn new(field: &Field<'a>, fit: &Fit, job: &Job) -> Outcome<Self> {
        let (layout, n) = (field.layout, field.layout.nodes());
        let sites = || layout.sites.iter().enumerate();
        let bites = sites().map(|(s, site)| {
            (site.interval.width, fit.stand_ins.precisions[s], field.variances[site.node] + site.noise)
        });
        let (usual, own_precisions) = (KAPPA + closedness(bites), field.prior.factor.precision_diagonal());
        let mut diagonal = vec![0.0; n];
        let weakened = sites().map(|(s, site)| {
            let cavity = fit.approximation.cavities[s];
            let hard = usual
                + INDEPENDENCE_BONUS
                    * ramp((own_precisions[site.node] * cavity).recip(), INDEPENDENT_FROM, 1.0);
            let kappa = if site.class == Class::Observed { 1.0 } else { strength(hard, site.noise / cavity) };
            let (precision, pull) = fit.action(s, site);
            diagonal[site.node] += kappa * precision;
            (kappa * precision, pull)
        });
        let mut actions: Vec<(f64, f64)> = weakened.collect();
        let (factor, dropped) =
            field.prior.with_dropped(&diagonal, &fit.variances, NEGLIGIBLE / n as f64, job.watch)?;
        let (nodes, steps, tilt) = Default::default();
        let mut proposal = Self { layout, factor, dropped, nodes, steps, log_constant: 0.0, tilt };
        proposal.aim(field, fit, &actions);
        let change = proposal.change_in_pulls(&actions, job)?;
        proposal.steps.iter().for_each(|step| actions[step.site as usize].1 *= 1.0 + change);
        proposal.aim(field, fit, &actions);
        Ok(proposal)
    }

    /// Sets all that follows from each site's precision and pull. The precisions must be those in the factor.
    fn aim(&mut self, field: &Field, fit: &Fit, actions: &[(f64, f64)]) {
        let (layout, factor, prior) = (self.layout, &self.factor, &field.prior.factor);
        let shifts: Vec<f64> =
            fit.means.iter().zip(&field.pinned.means).map(|(mean, origin)| mean - origin).collect();
        let innovations = prior.0.gather(&shifts);
        self.tilt = prior.0.scatter(&innovations);
        // The tilt less the sites' pulls gives the shift in the innovations.
        let mut residual = self.tilt.clone();
        layout.sites.iter().zip(actions).for_each(|(site, (_, pull))| residual[site.node] -= pull);
        factor.back_substitute(&mut residual, 0);

        let (mut nodes, mut steps, mut log_constant) =
            (Vec::with_capacity(layout.nodes()), Vec::new(), Sum::default());
        log_constant.add(field.pinned.log_density + factor.log_volume() - prior.log_volume());
        for k in 0..layout.nodes() {
            log_constant.add(0.5 * (residual[k].powi(2) - innovations[k].powi(2)));
            let (scale, mut variance) = (-factor.diagonal(k).recip(), factor.diagonal(k).powi(-2));
            for s in layout.sites_on(k) {
                let (site, (precision, pull)) = (&layout.sites[s], actions[s]);
                match site.class {
                    Class::Observed => {
                        log_constant.add(-0.5 * (site.noise * pull * pull + site.noise.ln()) - LOG_ROOT_2PI)
                    }
                    Class::Free => {}
                    Class::Bounded => {
                        let grow = (1.0 - precision * variance).max(1e-14).recip();
                        let (cavity, sd) = (variance * grow, (variance * grow + site.noise).sqrt());
                        log_constant.add(0.5 * (grow.ln() + pull * pull * cavity));
                        let interval = site.interval.from(fit.means[k]).times(sd.recip());
                        let (linear, square, gain) = (-pull * grow, 0.5 * precision * grow, cavity / sd);
                        steps.push(Step {
                            site: s as u32,
                            grow,
                            pull: -pull * cavity,
                            linear,
                            square,
                            sd,
                            interval,
                            gain,
                        });
                        variance = cavity * site.noise / (sd * sd);
                    }
                }
            }
            nodes.push(Node {
                scale,
                offset: scale * residual[k],
                sd: variance.sqrt(),
                end: steps.len() as u32,
            });
        }
        (self.nodes, self.steps, self.log_constant) = (nodes, steps, log_constant.value());
    }

    /// The c for which the bounded sites' pulls are multiplied by 1 + c. Expectation propagation counts in
    /// full each of several neighbouring intervals that carry the same information, and so pulls too hard.
    /// Every weight then depends on the mean level of the whole map, which no window covers. Let G be the sum
    /// of the pulls times the draw. The scaling moves G's mean by c times its variance, so c is chosen to
    /// move it as far as the tiles' weights do in a pilot (the cross-entropy method).
    fn change_in_pulls(&self, actions: &[(f64, f64)], job: &Job) -> Outcome<f64> {
        let (points, batches) = (
            Points::new(branch(job.settings.seed, 6), 0),
            if self.steps.is_empty() { 0 } else { PILOT_BATCHES },
        );
        let (mut sums, mut logs) = (Vec::new(), vec![Vec::new(); self.layout.tiles.count()]);
        let pilot = |batch: usize| {
            let (mut draws, mut sum) = (Draws::default(), Batch::default());
            self.draw(&points, batch * BATCH, false, &mut draws, job.watch)?;
            for s in self.steps.iter().map(|step| step.site as usize) {
                sum = [0, 1].map(|b| sum[b] + draws.nodes[self.layout.sites[s].node][b] * actions[s].1);
            }
            Ok((sum, draws.tiles))
        };
        in_waves(batches, BATCH * self.nodes.len(), pilot, |_, (sum, tiles)| {
            sums.extend_from_slice(flat(&sum));
            logs.iter_mut().zip(&tiles).for_each(|(logs, tile)| logs.extend_from_slice(flat(tile)));
        })?;
        let centre = sums.iter().sum::<f64>() / sums.len() as f64;
        let shift = |logs: &Vec<f64>| {
            let weights = relative_weights(logs);
            weights.iter().zip(&sums).map(|(weight, sum)| weight * (sum - centre)).sum::<f64>()
                / weights.iter().sum::<f64>()
        };
        // The ridge keeps pulls that do nothing from being scaled by noise.
        let (cross, square) = (
            logs.iter().map(shift).sum::<f64>(),
            0.01 + sums.iter().map(|sum| (sum - centre).powi(2)).sum::<f64>() / sums.len() as f64,
        );
        Ok(Some(MOST_CHANGE * (cross / square / MOST_CHANGE).tanh())
            .filter(|change| change.is_finite())
            .unwrap_or(0.0))
    }

    /// Roughly, the seconds that a draw takes.
    pub fn seconds(&self) -> f64 {
        4e-9 * self.nodes.len() as f64
            + 6e-9 * self.steps.len() as f64
            + 1.2e-10 * (self.factor.0.rows.len() + self.dropped.rows.len()) as f64
    }

    /// The batch of points from number `first`.
    pub fn draw(
        &self,
        points: &Points,
        first: usize,
        keeps_sites: bool,
        draws: &mut Draws,
        watch: &Watch,
    ) -> Outcome<()> {
        let Draws { nodes, steps, tiles } = draws;
        nodes.resize(self.nodes.len(), Batch::default());
        steps.resize(if keeps_sites { self.steps.len() } else { 0 }, Batch::default());
        tiles.clear();
        tiles.resize(self.layout.tiles.count(), Batch::default());
        let (tails, mut step, mut axes) = (tails(), 0, (0..).map(|k| points.axis(k)));
        vectorised!({
            for (k, node) in self.nodes.iter().enumerate() {
                let (mut values, total) =
                    (combine(self.factor.parents(k), nodes), &mut tiles[self.layout.tiles.of[k] as usize]);
                for value in &mut values {
                    *value = value.fma(node.scale, node.offset);
                }
                for (site, mut axis) in self.steps[step..node.end as usize].iter().zip(&mut axes) {
                    for b in 0..2 {
                        let (centre, _, drawn, log_weight) =
                            site.draw(tails, values[b], axis.at(first + b * LANES));
                        (values[b], total[b]) = (drawn.z.fma(site.gain, centre), total[b] + log_weight);
                        if let Some(kept) = steps.get_mut(step) {
                            kept[b] = drawn.z.fma(site.sd, centre);
                        }
                    }
                    step += 1;
                }
                if let Some(mut axis) = (node.sd > 0.0).then(|| axes.next()).flatten() {
                    for (b, value) in values.iter_mut().enumerate() {
                        *value = tails.normal(axis.at(first + b * LANES)).fma(node.sd, *value);
                    }
                }
                nodes[k] = values;
                let lost = combine(self.dropped.entries(k), nodes);
                for b in 0..2 {
                    total[b] = (-lost[b]).fma(values[b], total[b]);
                }
                watch.check()?;
            }
            Ok(())
        })
    }
}
