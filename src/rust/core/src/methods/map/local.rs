//! Moments, gradients and expectations on a map: what each draw adds to the tally, and what the means say.

use super::control::Control;
use super::gradient::{Means, ScoreSums};
use super::proposal::{Batch, Draws, Proposal};
use super::scores::Scores;
use crate::condition::pattern::Class;
use crate::ep::rough::Spread;
use crate::estimate::{Estimate, Job, Marginal, Pair, Slopes};
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit};
use crate::gaussian::map::layout::Site;
use crate::linalg::probes::{combine, distribute};
use crate::numeric::lanes::Lanes;
use crate::numeric::tails::tails;
use crate::sampling::tally::{union, Pooled, Sums, Tally, Weighted};
use crate::sampling::terms::Terms;
use crate::score::{Runs, GROUPS};
use crate::vectorised;
use std::ops::Range;

/// What Vecchia's approximation may do to log P, and to each site's mean and variance.
pub struct Bias {
    pub log_probability: f64,
    pub sites: Vec<[f64; 2]>,
}

impl Bias {
    /// The bias of a site's mean and sd together, in units of that sd.
    pub fn relative(&self, s: usize, field: &Field, fit: &Fit) -> f64 {
        let (site, [in_mean, in_variance]) = (&field.layout.sites[s], self.sites[s]);
        let variance = fit.variances[site.node] + site.noise;
        (in_mean / variance.sqrt()).hypot(0.5 * in_variance / variance)
    }
}

/// The tally starts with two powers of each site's draws, if moments or a gradient are wanted.
pub struct Local<'a> {
    pub tally: Tally,
    field: &'a Field<'a>,
    fit: &'a Fit,
    proposal: &'a Proposal<'a>,
    job: &'a Job<'a>,
    /// The step of each site that has one.
    steps: Vec<Option<u32>>,
    /// For a gradient: the diagonal of the prior's precision, and the first of the statistics for each site's two slopes.
    precisions: Vec<f64>,
    slopes: usize,
    /// Sites whose covariance is wanted, each with its statistics: the first site's draw and the product. They lie in the
    /// second site's window.
    pairs: Vec<([usize; 2], usize)>,
    /// For the gradient in a kernel.
    scores: Option<(Scores<'a>, ScoreSums)>,
    control: Option<Control<'a>>,
    terms: Terms<'a>,
}

impl<'a> Local<'a> {
    /// `widths` has the number of tiles beside each in its window. Without them, one window holds the whole map. The terms'
    /// factors are numbered by site.
    pub fn new(
        field: &'a Field,
        fit: &'a Fit,
        proposal: &'a Proposal,
        widths: Option<&[usize]>,
        job: &'a Job,
    ) -> Outcome<Self> {
        let (layout, wanted, sites) = (field.layout, &job.wanted, field.layout.sites.len());
        let window = |(near, &width): (&Vec<u32>, &usize)| {
            [width, width / 2]
                .map(|width| union(near.iter().take(width + 1).map(|&t| t as usize..t as usize + 1)))
        };
        let mut tally = match widths {
            Some(widths) => Tally::new(layout.tiles.around.iter().zip(widths).map(window).collect()),
            None => Tally::whole(layout.tiles.count()),
        };
        let of_tile = |tile: usize| if widths.is_some() { tile } else { 0 };
        let of_site = |s: usize| of_tile(layout.tiles.of[layout.sites[s].node] as usize);
        tally.reserve(2 * usize::from(wanted.moments || wanted.gradient), (0..sites).map(of_site));
        let slopes = tally.reserve(2 * usize::from(wanted.gradient), (0..sites).map(of_site));
        let pairs = if wanted.pairs > 0 { layout.pairs() } else { Vec::new() };
        let pairs =
            pairs.into_iter().map(|[i, j]| ([i, j], tally.reserve(2, std::iter::once(of_site(j))))).collect();
        let scores = Scores::new(field, fit).map(|scores| {
            let sums = ScoreSums::reserve(field, &scores, of_tile, &mut tally);
            (scores, sums)
        });
        let law = |s: usize| {
            let Site { node, interval, noise, .. } = field.layout.sites[s];
            // The variance is an estimate, so it gets a margin: a tail must not be too light.
            let sd = (1.25 * field.variances[node] + noise).sqrt();
            (interval, Spread { centre: interval.clamp(fit.approximation.mean[s]), sd })
        };
        let terms = Terms::new(&mut tally, of_site, Box::new(law), job)?;
        let (mut steps, precisions) = (vec![None; sites], field.prior.factor.precision_diagonal());
        proposal.steps.iter().zip(0..).for_each(|(step, number)| steps[step.site as usize] = Some(number));
        let control = field.slopes.as_ref().map_or(Ok(None), |_| Control::new(field, fit, proposal, job))?;
        Ok(Self {
            tally,
            field,
            fit,
            proposal,
            job,
            steps,
            precisions,
            slopes,
            pairs,
            scores,
            control,
            terms,
        })
    }

    /// The draws of a site. A free site gets those of its node, since the variance of its noise is known and
    /// is added later.
    #[inline(always)]
    fn values<'b>(&self, draws: &'b Draws, s: usize) -> &'b Batch {
        match self.steps[s] {
            Some(step) => &draws.steps[step as usize],
            None => &draws.nodes[self.field.layout.sites[s].node],
        }
    }

    pub fn add(&self, draws: &Draws, sums: &mut Sums) -> Outcome<()> {
        let (sites, wanted) = (&self.field.layout.sites, &self.job.wanted);
        let mut weighted = vectorised!(self.tally.weigh(
            sums,
            2,
            #[inline(always)]
            |tiles: &Range<usize>, b| {
                let mut sum = Lanes::ZERO;
                for tile in &draws.tiles[tiles.clone()] {
                    sum += tile[b];
                }
                sum
            }
        ));
        vectorised!({
            for s in 0..if wanted.moments || wanted.gradient { sites.len() } else { 0 } {
                weighted.add_powers(2 * s, self.values(draws, s));
            }
            for &([i, j], first) in &self.pairs {
                let (x, y) = (self.values(draws, i), self.values(draws, j));
                weighted.add(
                    first,
                    #[inline(always)]
                    |b| [x[b], x[b] * y[b]],
                );
            }
        });
        if wanted.gradient {
            vectorised!({
                let pulls = self.pulls(draws, &mut weighted);
                self.add_slopes(draws, &pulls, &mut weighted)
            });
        }
        self.terms.add(&mut weighted, |s| (self.values(draws, s), self.fit.means[sites[s].node]))
    }

    /// The prior's precision times the nodes. The columns' scores are added on the way.
    #[inline(always)]
    fn pulls(&self, draws: &Draws, weighted: &mut Weighted) -> Vec<Batch> {
        let (layout, prior) = (self.field.layout, &self.field.prior.factor.0);
        let counts = self
            .scores
            .as_ref()
            .map(|(scores, _)| [layout.tiles.count() * scores.count(), layout.pinned.len()]);
        let [mut tiles, mut pinned] = counts.unwrap_or_default().map(|count| vec![Batch::default(); count]);
        let mut pulls = vec![Batch::default(); draws.nodes.len()];
        let control = self.control.as_ref().map(|control| (&control.shares, control.pulls(&draws.nodes)));
        for k in 0..draws.nodes.len() {
            let innovation = combine(prior.entries(k), &draws.nodes);
            distribute(prior.entries(k), innovation, &mut pulls);
            if let Some((scores, _)) = &self.scores {
                let control = control.as_ref().map(|(shares, pulls)| (shares[k], pulls[k]));
                scores.add(
                    k,
                    (innovation, &draws.nodes),
                    control.unwrap_or_default(),
                    &mut tiles,
                    &mut pinned,
                );
            }
        }
        if let Some((_, sums)) = &self.scores {
            for (number, score) in tiles.iter().enumerate() {
                weighted.add(sums.tiles + number, |b| [score[b]]);
            }
            for (k, change) in pinned.iter().enumerate() {
                weighted.add_powers(sums.pinned + 2 * k, change);
            }
        }
        pulls
    }

    /// A bound's derivative is the mean density there, and an observed value's the mean slope of its log density. Each is
    /// taken given all other nodes and sites, or for a noisy site that shares its node, given that node.
    #[inline(always)]
    fn add_slopes(&self, draws: &Draws, pulls: &[Batch], weighted: &mut Weighted) {
        let (layout, tails) = (self.field.layout, tails());
        for (s, site) in layout.sites.iter().enumerate().filter(|(_, site)| !site.interval.is_free()) {
            let k = site.node;
            let others =
                || layout.sites_on(k).filter(|&other| other != s && layout.sites[other].class != Class::Free);
            let variance = match site.noise > 0.0 && layout.sites_on(k).len() > 1 {
                true => 0.0,
                false => (self.precisions[k]
                    + others().map(|other| layout.sites[other].noise.recip()).sum::<f64>())
                .recip(),
            };
            let (interval, scale) =
                (site.interval.from(self.fit.means[k]), (variance + site.noise).sqrt().recip());
            let (mut slopes, mut bends) = ([[Lanes::ZERO; 2]; 2], Batch::default());
            for b in 0..2 {
                let mut pull = pulls[k][b] + self.proposal.tilt[k];
                for other in others().take_while(|_| variance > 0.0) {
                    let Site { class, interval, noise, .. } = layout.sites[other];
                    let value = if class == Class::Observed {
                        Lanes::from(interval.lower - self.fit.means[k])
                    } else {
                        self.values(draws, other)[b]
                    };
                    pull += (draws.nodes[k][b] - value) / noise;
                }
                let mean = pull.fma(-variance, draws.nodes[k][b]);
                let (lower, upper) = ((-mean + interval.lower) * scale, (-mean + interval.upper) * scale);
                slopes[b] = if site.class == Class::Observed {
                    bends[b] = lower.fma(lower, -1.0) * (scale * scale);
                    [lower * (-0.5 * scale); 2]
                } else {
                    let [below, above] = tails.densities(lower, upper, interval.width * scale);
                    let (below, above) = (below * scale, above * scale);
                    bends[b] = (below * lower.max(-1e150) - above * upper.min(1e150)) * scale;
                    [-below, above]
                };
            }
            weighted.add(self.slopes + 2 * s, |b| slopes[b]);
            if let Some((_, sums)) = &self.scores {
                weighted.add(sums.sites + s, |b| [bends[b]]);
            }
        }
    }

    /// Fills in the results for a law of n coordinates, but for the pinned ones' slopes. Returns the scores, if the
    /// gradient in a kernel is wanted.
    pub fn describe(
        &self,
        pooled: &Pooled,
        n: usize,
        bias: &Bias,
        estimate: &mut Estimate,
    ) -> Outcome<Option<Means>> {
        let (&Self { field, fit, .. }, wanted, layout) = (self, &self.job.wanted, self.field.layout);
        estimate.expectations = self.terms.expectations(pooled, |s| bias.relative(s, field, fit));
        estimate.unreliable |= pooled.is_unreliable();
        if !wanted.moments && !wanted.gradient {
            return Ok(None);
        }
        estimate.pairs = self.pairs.iter().map(|&(sites, first)| self.pair(pooled, sites, first)).collect();
        if wanted.in_matrix {
            estimate.slope_errors = vec![0.0; n];
            let errors = layout.pinned.iter().zip(self.pinned_errors(pooled));
            errors.for_each(|(&(coordinate, _), error)| estimate.slope_errors[coordinate] = error);
        }
        (estimate.marginals, estimate.slopes) = (vec![Marginal::default(); n], vec![Slopes::default(); n]);
        for (s, site) in layout.sites.iter().enumerate() {
            self.job.watch.check()?;
            if wanted.gradient {
                let [lower, upper] = [0, 1].map(|side| pooled.mean(self.slopes + 2 * s + side));
                estimate.slopes[site.coordinate] = Slopes { lower: lower.0, upper: upper.0 };
                if let Some(error) = estimate.slope_errors.get_mut(site.coordinate) {
                    *error =
                        lower.1.max(upper.1) + pooled.unseen(2 * s) / fit.approximation.cavities[s].sqrt();
                }
            }
            if site.class != Class::Observed {
                let mut marginal = pooled.marginal(2 * s, fit.means[site.node], bias.sites[s]);
                marginal.variance += if site.class == Class::Free { site.noise } else { 0.0 };
                marginal.mean_error += 1e-12 * field.variances[site.node].sqrt();
                estimate.marginals[site.coordinate] = marginal;
            }
        }
        Ok(self.scores.as_ref().map(|(scores, sums)| Means::new(field, scores, *sums, pooled)))
    }

    fn pair(&self, pooled: &Pooled, [i, j]: [usize; 2], first: usize) -> Pair {
        let (sites, [of_i, of_j]) =
            (&self.field.layout.sites, [first, 2 * j].map(|draw| pooled.mean(draw).0));
        let (centred, error) = pooled.combination(&[(first + 1, 1.0), (first, -of_j), (2 * j, -of_i)]);
        Pair { error, ..Pair::exact(sites[i].coordinate, sites[j].coordinate, centred + of_i * of_j) }
    }

    /// The random errors of the pinned nodes' slopes, which follow from the sites'.
    fn pinned_errors(&self, pooled: &Pooled) -> Vec<f64> {
        let Field { layout, pinned, .. } = self.field;
        let mut in_means = vec![vec![0.0; layout.nodes()]; GROUPS];
        for (s, site) in layout.sites.iter().enumerate().filter(|_| !layout.pinned.is_empty()) {
            for runs in [0, 1].map(|side| pooled.runs(self.slopes + 2 * s + side)) {
                in_means
                    .iter_mut()
                    .zip(&runs[2..])
                    .for_each(|(in_means, slope)| in_means[site.node] -= slope);
            }
        }
        let slopes = Vec::from_iter(in_means.iter().map(|in_means| pinned.gradient(in_means)));
        Runs::Independent.pool_each(layout.pinned.len(), |group, k| 0.5 * slopes[group][k]).errors
    }
}
